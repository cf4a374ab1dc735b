import type { Port } from "../shared/link.js";

/** The right to one store's channels, which one tab has at a time. */
export interface Seat {
  /** What the tabs that share the seat call their broadcast channels. */
  readonly room: string;
  /** Waits for the seat. It may be lost afterwards, and is then to be claimed again. */
  claim(onLost: () => void): Promise<void>;
  /** Has the claim that is waiting succeed now, at the cost of the tab that has the seat. */
  seize(): void;
  /** Gives up the seat, or the claim. */
  leave(): void;
}

/** What a provider needs of a browser, or of Node. */
export interface PagePlatform {
  /** The site that a wallet's user signs in to. */
  origin: string;
  wasmUrl: string;
  startWorker(onCrash: (cause: string) => void): Port & { terminate(): Promise<unknown> };
  readNetworkFile(place: string): Promise<Uint8Array>;
  storeFolder(dataDir: string | undefined): string;
  seat(folder: string, store: string): Seat;
  /** Shows a desk that this tab lives, until the function that it resolves to is called. */
  showPresence(tab: string): Promise<() => void>;
}
