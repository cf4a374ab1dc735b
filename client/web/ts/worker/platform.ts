import type { Port } from "../shared/link.js";

/** New texts by their keys. Null removes one. */
export type Changes = [key: string, text: string | null][];

export interface Store {
  entries: [key: string, text: string][];
  /** All or none. It resolves once they would outlast a crash, and rejects if the store was opened again since. */
  write(changes: Changes): Promise<void>;
}

/** What a worker needs of a browser, or of Node. */
export interface WorkerPlatform {
  port: Port;
  loadWasm(url: string): Promise<Response> | Promise<BufferSource>;
  openStore(folder: string, name: string): Promise<Store>;
  recall(folder: string, name: string): Promise<string | undefined>;
  /** Keeps `text` under a name that has none yet. It resolves to the one that is kept. */
  remember(folder: string, name: string, text: string): Promise<string>;
  /** Resolves when the tab with this name has ended. */
  whenGone(tab: string): Promise<void>;
}
