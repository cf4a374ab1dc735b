// What the tabs of one store say to each other. The worker of the tab that owns the channels keeps a desk, at which
// every tab places its orders. Tabs of two releases can meet here, so a message only ever gains members.

import type { Failure } from "./errors.js";
import type { Piece } from "./pieces.js";

/** For all tabs to hear. */
export type Notice =
  | { type: "ping" }
  /** From the owner's page, since its worker may be in a long computation. */
  | { type: "alive" }
  | { type: "desk"; desk: string; openedAt: number; isReady: boolean }
  | { type: "closed" };

/** Parameters are JSON text, which is all that the client takes. */
export type Task =
  | { type: "request"; method: string; params: string }
  | { type: "subscribe"; params: string; after?: string }
  | { type: "close" };

export type Order = { tab: string; id: number } & (Task | { type: "cancel" });

export type Reply = { desk: string; id: number } & ({ piece: Piece; isLast: boolean } | { failure: Failure });

/** The notifications of a subscription up to the block whose hash is `place`. */
export interface Step {
  place: string;
  items: unknown[];
}

/** The name of a room's broadcast channel and lock, or of those of one of its tabs or desks. */
export function nameOf(room: string, member = ""): string {
  return `parp/${room}/${member}`;
}

/** A broadcast channel with one type of message. */
export class Line<Message> {
  private readonly channel: BroadcastChannel;

  constructor(name: string, onMessage?: (message: Message) => void) {
    this.channel = new BroadcastChannel(name);
    if (onMessage) this.channel.onmessage = (event) => onMessage(event.data as Message);
  }

  post(message: Message): void {
    this.channel.postMessage(message);
  }

  close(): void {
    this.channel.close();
  }
}

/** In the form that Ethereum's libraries expect of a subscription's id. */
export function randomId(): string {
  return `0xf${crypto.randomUUID().replaceAll("-", "").slice(1)}`;
}
