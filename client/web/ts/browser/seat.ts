// The seat as a Web Lock, which the browser frees when a tab closes or crashes.

import type { Seat } from "../page/platform.js";
import { nameOf } from "../shared/tabs.js";

/** Takes a lock, and resolves to the function that frees it. */
export function holdLock(name: string): Promise<() => void> {
  return new Promise((resolve, reject) => {
    navigator.locks.request(name, () => new Promise<void>((free) => resolve(free))).catch(reject);
  });
}

export class TabSeat implements Seat {
  private claimant?: { onGained(): void; onLost(): void; onRefused(error: unknown): void };
  /** Ends the request that is under way, whether it waits or has the lock. */
  private withdraw?: () => void;

  constructor(readonly room: string) {}

  claim(onLost: () => void): Promise<void> {
    return new Promise((onGained, onRefused) => {
      this.claimant = { onGained, onLost, onRefused };
      this.request(false);
    });
  }

  seize(): void {
    this.request(true);
  }

  leave(): void {
    this.claimant = undefined;
    this.withdraw?.();
  }

  private request(steal: boolean): void {
    const { claimant } = this;
    if (!claimant) return;
    this.withdraw?.();
    const withdrawal = new AbortController();
    const { signal } = withdrawal;
    this.withdraw = () => withdrawal.abort();
    let isStolen = false;
    const hold = async (): Promise<void> => {
      if (signal.aborted || isStolen) return;
      this.claimant = undefined;
      claimant.onGained();
      await new Promise((resolve) => signal.addEventListener("abort", resolve));
    };
    navigator.locks.request(nameOf(this.room), steal ? { steal } : { signal }, hold).catch((error: unknown) => {
      if (signal.aborted) return;
      isStolen = error instanceof DOMException && error.name === "AbortError";
      if (!isStolen) claimant.onRefused(error);
      else if (this.claimant) this.request(false);
      else claimant.onLost();
    });
  }
}
