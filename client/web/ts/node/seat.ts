// The seat as a file with a process id. Programs do not share a store as tabs do, so a second one is refused.

import { rmSync } from "node:fs";
import type { Seat } from "../page/platform.js";
import { randomId } from "../shared/tabs.js";
import { createWhole, hasCode, readIfThere } from "./files.js";

/** In a container each run may have the same process id, so that alone does not tell. */
const heldHere = new Set<string>();

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, "EPERM");
  }
}

export class ProcessSeat implements Seat {
  readonly room = randomId();
  private isHeld = false;

  constructor(private readonly file: string) {}

  claim(): Promise<void> {
    while (!createWhole(this.file, String(process.pid))) {
      const pid = Number(readIfThere(this.file));
      if (pid === process.pid ? heldHere.has(this.file) : isRunning(pid)) {
        return Promise.reject(new Error(`process ${pid} has a provider with this key, by ${this.file}. Stop that one`));
      }
      rmSync(this.file, { force: true });
    }
    heldHere.add(this.file);
    this.isHeld = true;
    return Promise.resolve();
  }

  seize(): void {
    // Nobody else is in its room.
  }

  leave(): void {
    if (!this.isHeld) return;
    this.isHeld = false;
    heldHere.delete(this.file);
    rmSync(this.file, { force: true });
  }
}
