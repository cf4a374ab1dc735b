import type { ProviderEvents } from "../api.js";

type Name = keyof ProviderEvents;
type Listener<N extends Name> = (value: ProviderEvents[N]) => void;

export class Events {
  private readonly listeners = new Map<Name, unknown[]>();

  on<N extends Name>(name: N, listener: Listener<N>): void {
    this.listeners.set(name, [...(this.listeners.get(name) ?? []), listener]);
  }

  removeListener<N extends Name>(name: N, listener: Listener<N>): void {
    const all = this.listeners.get(name) ?? [];
    const last = all.lastIndexOf(listener);
    this.listeners.set(
      name,
      all.filter((_, index) => index !== last),
    );
  }

  emit<N extends Name>(name: N, value: ProviderEvents[N]): void {
    for (const listener of this.listeners.get(name) ?? []) {
      try {
        (listener as Listener<N>)(value);
      } catch (error) {
        // It shows as the page's own error, and the other listeners still get their turn.
        queueMicrotask(() => {
          throw error;
        });
      }
    }
  }
}
