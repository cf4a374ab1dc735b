// The package in Node.

import { readFile } from "node:fs/promises";
import { homedir } from "node:os";
import path from "node:path";
import { Worker } from "node:worker_threads";
import type * as api from "../api.js";
import { download } from "../page/download.js";
import type { PagePlatform } from "../page/platform.js";
import { startProvider } from "../page/provider.js";
import { toFailure } from "../shared/errors.js";
import { ProcessSeat } from "./seat.js";

function usersDataFolder(): string {
  const { LOCALAPPDATA, XDG_DATA_HOME } = process.env;
  if (process.platform === "darwin") return path.join(homedir(), "Library", "Application Support");
  return (process.platform === "win32" ? LOCALAPPDATA : XDG_DATA_HOME) || path.join(homedir(), ".local", "share");
}

const node: PagePlatform = {
  origin: "http://localhost",
  wasmUrl: new URL("./parp.wasm", import.meta.url).href,
  startWorker(onCrash) {
    // The program's own flags, such as --input-type, are not for this file.
    const worker = new Worker(new URL("./node-worker.js", import.meta.url), { execArgv: [] });
    worker.on("error", (error) => onCrash(toFailure(error).message));
    return {
      post: (message) => worker.postMessage(message),
      listen: (onMessage) => worker.on("message", onMessage),
      terminate: () => worker.terminate(),
    };
  },
  async readNetworkFile(place) {
    if (!/^(https?|file):/i.test(place)) return readFile(place);
    const url = new URL(place);
    if (url.protocol === "file:") return readFile(url);
    const isLoopback = ["localhost", "127.0.0.1", "[::1]"].includes(url.hostname);
    if (url.protocol === "http:" && !isLoopback) throw new Error("anyone on the way could change it, so use https");
    return download(url);
  },
  storeFolder: (dataDir) => path.resolve(dataDir ?? path.join(usersDataFolder(), "parp", "npm")),
  seat: (folder, store) => new ProcessSeat(path.join(folder, `${store}.lock`)),
  showPresence: () => Promise.resolve(() => undefined),
};

export const createProvider: typeof api.createProvider = (options) => startProvider(options, node);
