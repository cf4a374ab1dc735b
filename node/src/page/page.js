// Everything from /status enters the page as a text node, so no part of it can become markup.
"use strict";

const REFRESH_MS = 2000;
const TIMEOUT_MS = 10000;
const byId = (id) => document.getElementById(id);

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// In the unit that reads best, cut to six decimals.
function amount(text) {
  if (text === null) return "unknown";
  const wei = BigInt(text);
  const [unit, decimals] = wei >= 10n ** 14n ? ["ether", 18] : wei >= 10n ** 6n ? ["gwei", 9] : ["wei", 0];
  const size = 10n ** BigInt(decimals);
  const fraction = String(wei % size).padStart(decimals, "0").slice(0, 6).replace(/0+$/, "");
  return `${(wei / size).toLocaleString("en")}${fraction && "."}${fraction} ${unit}`;
}

function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

function showState(text) {
  byId("state").textContent = text;
  byId("state").className = text === "serving" ? "good" : "";
}

function show(status) {
  const { run, stake, earnings, backend, beacon } = status;
  const cut = status.channels.length < status.open_channels ? ` The ${status.channels.length} busiest:` : "";
  const free = stake.standing === "leaving" ? `, free in ${span(stake.unbonded_at - backend.head_time)}` : "";
  const texts = {
    node: status.node,
    network: status.network,
    collected: amount(earnings.collected),
    owed: amount(earnings.owed),
    rewards: amount(earnings.rewards),
    price: amount(run.price),
    answered: run.answered.toLocaleString("en"),
    refused: run.refused.toLocaleString("en"),
    stake: amount(stake.amount),
    standing: stake.standing + free,
    gas: amount(status.gas),
    locked: `${amount(status.locked)} of ${amount(status.locked_limit)}`,
    owner: stake.owner ?? "none",
    backend: backend.origin,
    head: `block ${backend.head.toLocaleString("en")}`,
    "head-age": span(Date.now() / 1000 - backend.head_time),
    window: backend.proof_window === null ? "all blocks" : `${count(backend.proof_window, "block")} back`,
    beacon: beacon?.origin ?? "none",
    "beacon-age": Number.isInteger(beacon?.update_age_secs) ? span(beacon.update_age_secs) : "it has given none",
    uptime: span(run.uptime_secs),
    peers: run.peers,
    reachable: run.reached,
    addresses: run.addresses.join("\n"),
    clients: `${count(status.clients, "client")} with ${count(status.open_channels, "channel")}.${cut}`,
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
  for (const row of document.querySelectorAll(".beacon")) row.hidden = !beacon;
  showState(run.refusal ? "refusing" : stake.standing === "active" ? "serving" : stake.standing);
  byId("warnings").replaceChildren(...status.warnings.map((warning) => element("li", warning)));
  const cells = ({ wallet, state, budget, served, paid }) => [wallet, state, ...[budget, served, paid].map(amount)];
  const row = (channel) => element("tr", ...cells(channel).map((text) => element("td", text)));
  byId("channels").replaceChildren(...status.channels.map(row));
}

async function refresh() {
  try {
    show(await (await fetch("status", { signal: AbortSignal.timeout(TIMEOUT_MS) })).json());
  } catch {
    showState("not answering");
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
