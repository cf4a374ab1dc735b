// This tab's orders. They go to whichever desk is open, and again to the next if that one falls silent.

import { Code, fromFailure, rpcError } from "../shared/errors.js";
import { Assembly } from "../shared/pieces.js";
import { Line, nameOf, type Order, type Reply, type Task } from "../shared/tabs.js";

/** An order that outlasts this many desks may be what brings them down. */
const MAX_DESKS = 4;

export interface Handler {
  /** It is asked for each desk. */
  task(): Task;
  /** Returns whether more values are to come. */
  onValue(value: unknown): boolean;
  onError(error: Error): void;
}

interface Open {
  handler: Handler;
  assembly: Assembly;
  desks: number;
}

export class Orders {
  private readonly open = new Map<number, Open>();
  private readonly replies: Line<Reply>;
  private desk?: { id: string; openedAt: number; line: Line<Order> };
  private lastId = 0;
  private end?: Error;

  constructor(
    private readonly room: string,
    private readonly tab: string,
  ) {
    this.replies = new Line(nameOf(room, tab), (reply) => this.receive(reply));
  }

  get isWaiting(): boolean {
    return this.open.size > 0;
  }

  /** Returns a function that cancels it. */
  place(handler: Handler): () => void {
    if (this.end) throw this.end;
    const id = ++this.lastId;
    const order = { handler, assembly: new Assembly(), desks: 0 };
    this.open.set(id, order);
    this.send(id, order);
    return () => {
      if (this.open.delete(id)) this.desk?.line.post({ type: "cancel", tab: this.tab, id });
    };
  }

  ask(task: Task): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const onValue = (value: unknown): boolean => {
        resolve(value);
        return false;
      };
      this.place({ task: () => task, onValue, onError: reject });
    });
  }

  /** Returns false for a desk that was replaced. A frozen one wakes up, and answers old pings before it learns that. */
  turnTo(desk: string, openedAt: number): boolean {
    if (desk === this.desk?.id) return true;
    if (this.desk && openedAt < this.desk.openedAt) return false;
    this.desk?.line.close();
    this.desk = { id: desk, openedAt, line: new Line(nameOf(this.room, desk)) };
    for (const [id, order] of this.open) this.send(id, order);
    return true;
  }

  /** Fails every order, now and from now on. */
  stop(error: Error): void {
    this.end = error;
    this.replies.close();
    this.desk?.line.close();
    const open = [...this.open.values()];
    this.open.clear();
    for (const { handler } of open) handler.onError(error);
  }

  private send(id: number, order: Open): void {
    if (!this.desk) return;
    if (++order.desks > MAX_DESKS) {
      this.open.delete(id);
      order.handler.onError(rpcError(Code.serverError, "the client has stopped each time that it had this request"));
      return;
    }
    order.assembly = new Assembly();
    this.desk.line.post({ ...order.handler.task(), tab: this.tab, id });
  }

  private receive(reply: Reply): void {
    const order = reply.desk === this.desk?.id ? this.open.get(reply.id) : undefined;
    if (!order) return;
    if ("failure" in reply) {
      this.open.delete(reply.id);
      order.handler.onError(fromFailure(reply.failure));
      return;
    }
    order.assembly.add(reply.piece);
    if (!reply.isLast) return;
    const { value } = order.assembly;
    order.assembly = new Assembly();
    order.desks = 1;
    if (!order.handler.onValue(value)) this.open.delete(reply.id);
  }
}
