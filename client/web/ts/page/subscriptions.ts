// Subscriptions. Each keeps its place in the chain, so that a new desk goes on where the last one stopped.

import type { ProviderMessage } from "../api.js";
import { fromFailure, toFailure } from "../shared/errors.js";
import { randomId, type Step } from "../shared/tabs.js";
import type { Orders } from "./orders.js";

export class Subscriptions {
  private readonly cancels = new Map<unknown, () => void>();

  constructor(
    private readonly orders: Orders,
    private readonly emit: (message: ProviderMessage) => void,
  ) {}

  /** Resolves to the subscription's id. */
  start(params: string): Promise<string> {
    const subscription = randomId();
    let after: string | undefined;
    return new Promise((resolve, reject) => {
      const cancel = this.orders.place({
        task: () => ({ type: "subscribe", params, after }),
        onValue: (value) => {
          const { place, items } = value as Step;
          after = place;
          resolve(subscription);
          for (const result of items) {
            if (this.cancels.has(subscription)) this.emit({ type: "eth_subscription", data: { subscription, result } });
          }
          return true;
        },
        onError: (error) => {
          this.cancels.delete(subscription);
          if (after === undefined) reject(error);
          else
            this.emit({ type: "parp_subscriptionEnded", data: { subscription, error: fromFailure(toFailure(error)) } });
        },
      });
      this.cancels.set(subscription, cancel);
    });
  }

  /** Returns whether there was such a subscription. */
  end(subscription: unknown): boolean {
    this.cancels.get(subscription)?.();
    return this.cancels.delete(subscription);
  }
}
