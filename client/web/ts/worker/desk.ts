// Serves the orders of every tab from the one client.

import type { Feed, Running } from "../../bindings/parp_web.js";
import { toFailure } from "../shared/errors.js";
import { split } from "../shared/pieces.js";
import { Line, nameOf, type Notice, type Order, randomId, type Reply, type Step } from "../shared/tabs.js";

interface Caller {
  replies: Line<Reply>;
  /** By the ids of their orders. One that is still starting has no feed yet. */
  subscriptions: Map<number, Feed | undefined>;
}

export class Desk {
  private readonly id = randomId();
  private readonly openedAt = Date.now();
  private readonly notices: Line<Notice>;
  private readonly tabs = new Map<string, Caller>();
  private isReady = false;

  constructor(
    private readonly client: Running,
    private readonly room: string,
    private readonly whenGone: (tab: string) => Promise<void>,
  ) {
    new Line<Order>(nameOf(room, this.id), (order) => void this.serve(order));
    this.notices = new Line(nameOf(room), (notice) => {
      if (notice.type === "ping") this.announce();
    });
  }

  /** Tells the tabs whether reads work, until the client cannot go on. */
  async announceReadiness(): Promise<never> {
    for (;;) {
      this.announce();
      await this.client.untilReadinessIs(!this.isReady);
      this.isReady = !this.isReady;
    }
  }

  private announce(): void {
    this.notices.post({ type: "desk", desk: this.id, openedAt: this.openedAt, isReady: this.isReady });
  }

  private async serve(order: Order): Promise<void> {
    const { tab, id } = order;
    const { subscriptions } = this.tabs.get(tab) ?? this.welcome(tab);
    const send = (value: unknown): void => {
      const pieces = split(value);
      for (const piece of pieces) this.reply(tab, { desk: this.id, id, piece, isLast: piece === pieces.at(-1) });
    };
    const cancel = (): void => {
      subscriptions.get(id)?.free();
      subscriptions.delete(id);
    };
    const fail = (error: unknown): void => {
      cancel();
      this.reply(tab, { desk: this.id, id, failure: toFailure(error) });
    };
    try {
      switch (order.type) {
        case "request":
          send(JSON.parse(await this.client.request(order.method, order.params)));
          break;
        case "subscribe": {
          subscriptions.set(id, undefined);
          const feed = await this.client.subscribe(order.params, order.after);
          if (!subscriptions.has(id)) {
            feed.free();
            break;
          }
          subscriptions.set(id, feed);
          send({ place: feed.place(), items: [] } satisfies Step);
          feed.listen((step: string) => send(JSON.parse(step)), fail);
          break;
        }
        case "cancel":
          cancel();
          break;
        case "close":
          await this.client.close();
          this.notices.post({ type: "closed" });
      }
    } catch (error) {
      fail(error);
    }
  }

  private reply(tab: string, reply: Reply): void {
    this.tabs.get(tab)?.replies.post(reply);
  }

  /** A subscription to logs costs money, so none outlasts its tab. */
  private welcome(name: string): Caller {
    const tab: Caller = { replies: new Line(nameOf(this.room, name)), subscriptions: new Map() };
    this.tabs.set(name, tab);
    void this.whenGone(nameOf(this.room, name)).then(() => {
      this.tabs.delete(name);
      tab.replies.close();
      tab.subscriptions.forEach((feed) => feed?.free());
      tab.subscriptions.clear();
    });
    return tab;
  }
}
