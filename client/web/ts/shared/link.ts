// Calls between a page and its worker, in both directions.

import { type Failure, fromFailure, toFailure } from "./errors.js";

export interface Port {
  post(message: unknown): void;
  listen(onMessage: (message: unknown) => void): void;
}

type Methods<T> = Record<keyof T, (...args: never[]) => unknown>;
type Message = { id: number } & ({ method: string; args: unknown[] } | { value: unknown } | { failure: Failure });

export class Link<Remote extends Methods<Remote>> {
  private readonly waiting = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  private lastId = 0;
  private end?: Error;

  /** The other side may call the methods of `own`. */
  constructor(
    private readonly port: Port,
    own: object,
  ) {
    port.listen((message) => void this.receive(message as Message, own));
  }

  call<Name extends keyof Remote>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    if (this.end) return Promise.reject(this.end);
    return new Promise((resolve, reject) => {
      this.waiting.set(++this.lastId, { resolve, reject });
      this.port.post({ id: this.lastId, method, args });
    });
  }

  /** Fails every call, now and from now on. */
  cut(error: Error): void {
    this.end ??= error;
    for (const call of this.waiting.values()) call.reject(error);
    this.waiting.clear();
  }

  private async receive(message: Message, own: object): Promise<void> {
    const { id } = message;
    if ("method" in message) {
      if (this.end) return;
      try {
        const method = Reflect.get(own, message.method) as (...args: unknown[]) => unknown;
        this.port.post({ id, value: await method.apply(own, message.args) });
      } catch (error) {
        this.port.post({ id, failure: toFailure(error) });
      }
      return;
    }
    const call = this.waiting.get(id);
    this.waiting.delete(id);
    if ("failure" in message) call?.reject(fromFailure(message.failure));
    else call?.resolve(message.value);
  }
}
