// Runs the client whenever this tab has the seat.

import type { Configuration } from "../worker/engine.js";
import type { PagePlatform, Seat } from "./platform.js";
import { ClientWorker } from "./worker.js";

/** A client that fails this often within a minute is not started again. */
const MAX_FAILURES = 3;
const MINUTE_MS = 60_000;

export class Ownership {
  hasSeat = false;
  private isStopped = false;

  constructor(
    private readonly platform: PagePlatform,
    private readonly seat: Seat,
    private worker: ClientWorker,
  ) {}

  /** Goes on until it is stopped, and rejects if the client cannot run. */
  async run(configuration: Configuration, payer: string): Promise<void> {
    let failedAt: number[] = [];
    for (;;) {
      const failure = await this.takeTurn(payer);
      await this.stepDown();
      if (this.isStopped) return;
      if (failure) {
        failedAt = [...failedAt.filter((time) => performance.now() - time < MINUTE_MS), performance.now()];
        if (failedAt.length >= MAX_FAILURES) throw failure;
      }
      const { signer } = this.worker;
      this.worker = new ClientWorker(this.platform);
      this.worker.signer = signer;
      await this.worker.engine.call("configure", configuration);
    }
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    // If this fails, the next client counts the allowances as spent, as after a crash.
    if (this.hasSeat) await this.worker.engine.call("stop").catch(() => undefined);
    await this.stepDown();
  }

  /** Waits for the seat, and serves until that is lost or the client fails. */
  private async takeTurn(payer: string): Promise<Error | undefined> {
    let lose!: () => void;
    const lost = new Promise<undefined>((resolve) => (lose = () => resolve(undefined)));
    await this.seat.claim(lose);
    this.hasSeat = true;
    const { engine, failure } = this.worker;
    return Promise.race([lost, engine.call("own", payer, this.seat.room).then(() => failure)]);
  }

  /** Nothing of a client may be left when the next one opens the store. */
  private async stepDown(): Promise<void> {
    this.hasSeat = false;
    await this.worker.terminate();
    this.seat.leave();
  }
}
