// The worker in Node.

import { readFile } from "node:fs/promises";
import path from "node:path";
import { parentPort } from "node:worker_threads";
import { WebSocket } from "ws";
import { Engine } from "../worker/engine.js";
import { createWhole, readIfThere } from "./files.js";
import { openJournal } from "./journal.js";

/** A node sends one Noise frame in each message, and a proxy passes that on. */
const MAX_MESSAGE_BYTES = 1 << 20;

/** Node 20 has no WebSocket. This global is the worker's own. */
class Socket extends WebSocket {
  constructor(url: string) {
    super(url, { maxPayload: MAX_MESSAGE_BYTES, perMessageDeflate: false });
    // Closing a socket that is still connecting counts as an error, which must have a listener.
    this.on("error", () => undefined);
  }
}
Object.assign(globalThis, { WebSocket: Socket });

const payerFile = (folder: string, name: string): string => path.join(folder, `${name}.payer`);

new Engine({
  port: {
    post: (message) => parentPort?.postMessage(message),
    listen: (onMessage) => parentPort?.on("message", onMessage),
  },
  loadWasm: (url) => readFile(new URL(url)),
  openStore: (folder, name) => Promise.resolve(openJournal(path.join(folder, `${name}.jsonl`))),
  recall: (folder, name) => Promise.resolve(readIfThere(payerFile(folder, name))),
  async remember(folder, name, text) {
    createWhole(payerFile(folder, name), text);
    return readFile(payerFile(folder, name), "utf8");
  },
  // Its one tab ends the worker when it stops.
  whenGone: () => new Promise(() => undefined),
});
