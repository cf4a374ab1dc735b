// One provider among those that share a store. It follows the open desk, and takes the seat from an owner that has
// stopped answering.

import { Code, fromFailure, rpcError, toFailure } from "../shared/errors.js";
import { Line, nameOf, type Notice } from "../shared/tabs.js";
import { Events } from "./events.js";
import { Orders } from "./orders.js";
import type { Ownership } from "./ownership.js";
import type { Seat } from "./platform.js";

const PING_INTERVAL_MS = 1000;
/** They are counted and not timed, since this tab may be the one that was frozen. */
const MAX_MISSED_PINGS = 3;

export interface TabParts {
  id: string;
  chainId: string;
  seat: Seat;
  ownership: Ownership;
  /** Lets the desk know that this tab is gone. */
  endPresence: () => void;
}

export class Tab {
  readonly events = new Events();
  readonly orders: Orders;
  private readonly notices: Line<Notice>;
  private readonly pinging: ReturnType<typeof setInterval>;
  private missedPings = 0;
  private state: "joining" | "waiting" | "ready" = "joining";
  private end?: { error: Error; isClosed: boolean; stopping: Promise<void> };
  private readonly waiters: (() => void)[] = [];

  constructor(private readonly parts: TabParts) {
    this.orders = new Orders(parts.seat.room, parts.id);
    this.notices = new Line(nameOf(parts.seat.room), (notice) => this.hear(notice));
    this.pinging = setInterval(() => this.watchOwner(), PING_INTERVAL_MS);
    this.notices.post({ type: "ping" });
  }

  /** Waits until some tab's client runs. */
  joined(): Promise<void> {
    return this.until(() => this.state !== "joining");
  }

  ready(): Promise<void> {
    return this.until(() => this.state === "ready");
  }

  /** The desk's only reply is a failure, or its notice to all. */
  async close(): Promise<void> {
    try {
      await this.orders.ask({ type: "close" });
    } catch (error) {
      if (!this.end?.isClosed) throw error;
      await this.end.stopping;
    }
  }

  stop(cause: unknown, isClosed = false): Promise<void> {
    if (this.end) return this.end.stopping;
    const error = fromFailure({ ...toFailure(cause), code: Code.disconnected });
    this.end = { error, isClosed, stopping: this.parts.ownership.stop() };
    clearInterval(this.pinging);
    this.notices.close();
    this.orders.stop(error);
    this.parts.endPresence();
    this.wake();
    this.events.emit("disconnect", error);
    return this.end.stopping;
  }

  private hear(notice: Notice): void {
    switch (notice.type) {
      case "ping":
        if (this.parts.ownership.hasSeat) this.notices.post({ type: "alive" });
        break;
      case "alive":
        this.missedPings = 0;
        break;
      case "desk":
        if (!this.orders.turnTo(notice.desk, notice.openedAt)) break;
        this.missedPings = 0;
        this.enter(notice.isReady ? "ready" : "waiting");
        break;
      case "closed":
        void this.stop("the channels are closed. A new provider opens others", true);
    }
  }

  private enter(state: "waiting" | "ready"): void {
    const wasReady = this.state === "ready";
    this.state = state;
    this.wake();
    if (wasReady === (state === "ready")) return;
    // A page adds its listeners once it has the provider.
    setTimeout(() => {
      if (this.end) return;
      if (wasReady)
        this.events.emit("disconnect", rpcError(Code.tryAgainLater, "reads do not work now: see parp_status"));
      else this.events.emit("connect", { chainId: this.parts.chainId });
    });
  }

  private watchOwner(): void {
    const isWaiting = this.orders.isWaiting || this.waiters.length > 0;
    if (this.parts.ownership.hasSeat || !isWaiting) {
      this.missedPings = 0;
    } else if (this.missedPings++ < MAX_MISSED_PINGS) {
      this.notices.post({ type: "ping" });
    } else {
      this.missedPings = 0;
      this.parts.seat.seize();
    }
  }

  private async until(holds: () => boolean): Promise<void> {
    for (;;) {
      if (this.end) throw this.end.error;
      if (holds()) return;
      await new Promise<void>((resolve) => this.waiters.push(resolve));
    }
  }

  private wake(): void {
    for (const waiter of this.waiters.splice(0)) waiter();
  }
}
