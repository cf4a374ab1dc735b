// The worker in a browser.

import { Engine } from "../worker/engine.js";
import { openStore, payer } from "./database.js";

// A trap in a task of the WebAssembly shows only as this, and the page must hear of it.
addEventListener("unhandledrejection", (event) => reportError(event.reason));

new Engine({
  port: {
    post: (message) => postMessage(message),
    listen: (onMessage) => addEventListener("message", (event) => onMessage(event.data)),
  },
  loadWasm: (url) => fetch(url),
  openStore: (_, name) => openStore(name),
  recall: (_, name) => payer(name, undefined),
  remember: (_, name, text) => payer(name, text),
  async whenGone(tab) {
    await navigator.locks.request(tab, () => undefined);
  },
});
