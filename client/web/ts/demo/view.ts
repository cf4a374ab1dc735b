// The demo's elements and numbers. Everything is set as text, never as markup.

import type { Purchase } from "../api.js";

export interface Row {
  name: string;
  value?: string;
  notes?: string[];
  tone?: "good" | "bad";
}

export function element(id: string): HTMLElement {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

export function row({ name, value = "", notes = [], tone }: Row): HTMLLIElement {
  const part = (tag: string, textContent: string): HTMLElement =>
    Object.assign(document.createElement(tag), { textContent });
  const item = Object.assign(document.createElement("li"), { className: tone ?? "" });
  item.append(part("span", name), part("b", value), ...notes.map((note) => part("small", note)));
  return item;
}

/** With word joiners, so that no line breaks in it. */
export function short(address: string): string {
  return `0x${address.slice(-40, -36)}\u2060…\u2060${address.slice(-4)}`.toLowerCase();
}

export function amount(units: string | bigint, decimals: number, name: string): string {
  return `${(Number(units) / 10 ** decimals).toLocaleString("en", { maximumFractionDigits: 4 })} ${name}`;
}

/** What was bought for one answer: a line for each node, and one for each response that failed the check. */
export function bill(purchases: Purchase[]): string[] {
  if (purchases.length === 0) return ["proven earlier, free"];
  const keyOf = ({ node, valid }: Purchase): string =>
    `${valid ? "sold by" : "refused: a false answer from"} ${short(node)}`;
  return [...new Set(purchases.map(keyOf))].map((key) => {
    const some = purchases.filter((purchase) => keyOf(purchase) === key);
    const price = some.reduce((sum, { price }) => sum + BigInt(price), 0n);
    const bytes = some.reduce((sum, { bytes }) => sum + bytes, 0);
    return `${key} · ${amount(price, 9, "gwei")} · ${bytes.toLocaleString("en")} bytes with proof`;
  });
}
