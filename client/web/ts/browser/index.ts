// The package in a browser.

import type * as api from "../api.js";
import { download } from "../page/download.js";
import type { PagePlatform } from "../page/platform.js";
import { startProvider } from "../page/provider.js";
import { Code, rpcError } from "../shared/errors.js";
import { holdLock, TabSeat } from "./seat.js";

/** Vite's development server moves this file, and leaves its neighbours behind. */
function leftBehind(file: string): URL | undefined {
  const here = import.meta.url;
  const moved = here.indexOf("/node_modules/.vite/deps/");
  return moved < 0 ? undefined : new URL(`${here.slice(0, moved)}/node_modules/@parp/client/dist/${file}`);
}

function browser(): PagePlatform {
  return {
    origin: location.origin,
    // Bundlers find the two files by these very expressions.
    wasmUrl: (leftBehind("parp.wasm") ?? new URL("./parp.wasm", import.meta.url)).href,
    startWorker(onCrash) {
      const elsewhere = leftBehind("browser-worker.js");
      const worker = elsewhere
        ? new Worker(elsewhere, { type: "module" })
        : new Worker(new URL("./browser-worker.js", import.meta.url), { type: "module" });
      worker.onerror = (event) => onCrash(event.message || "its script cannot be loaded");
      return {
        post: (message) => worker.postMessage(message),
        listen: (onMessage) => (worker.onmessage = (event) => onMessage(event.data)),
        terminate: () => Promise.resolve().then(() => worker.terminate()),
      };
    },
    async readNetworkFile(place) {
      const url = new URL(place, document.baseURI);
      if (url.origin !== location.origin) throw new Error("its host could forge any answer, so serve it with the page");
      return download(url);
    },
    storeFolder: () => "",
    seat: (_, store) => new TabSeat(store),
    showPresence: holdLock,
  };
}

export const createProvider: typeof api.createProvider = async (options) => {
  if (!isSecureContext)
    throw rpcError(Code.disconnected, "PARP needs a page that is served over https, or from localhost");
  return startProvider(options, browser());
};
