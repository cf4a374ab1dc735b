// Peers choose some of what the status says, so it enters the page as text nodes and never as markup.

const REFRESH_MS = 1000;
const TIMEOUT_MS = 5000;
const TRUST = {
  stake_quorum: "over half of the committee's stake",
  beacon: "two thirds of the beacon sync committee",
};

const element = (id) => document.getElementById(id);
const short = (hex) => `${hex.slice(0, 10)}…${hex.slice(-8)}`;
const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString();

// Exact, in the units of the command line.
function amount(text) {
  const wei = BigInt(text);
  const [unit, decimals] = wei >= 10n ** 14n ? ["ether", 18] : wei >= 10n ** 6n ? ["gwei", 9] : ["wei", 0];
  const size = 10n ** BigInt(decimals);
  const fraction = `.${String(wei % size).padStart(decimals, "0")}`.replace(/\.?0*$/, "");
  return `${wei / size}${fraction} ${unit}`;
}

function lasting(seconds) {
  if (seconds === null) return "nothing was spent lately";
  const units = Object.entries({ year: 31_557_600, day: 86_400, hour: 3_600, minute: 60, second: 1 });
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? units.at(-1);
  return `about ${Math.round(seconds / size).toLocaleString("en")} ${unit}s at the present rate`;
}

// What has not changed is left alone, so that it can be selected and copied.
function put(target, value) {
  if (target.textContent !== String(value)) target.textContent = value;
}

function fill(id, rows, otherwise) {
  const body = element(id);
  const shown = rows.length > 0 ? rows : [[otherwise]];
  while (body.rows.length > shown.length) body.deleteRow(-1);
  shown.forEach((cells, index) => {
    const row = body.rows[index] ?? body.insertRow();
    if (row.cells.length !== cells.length) row.replaceChildren();
    cells.forEach((value, column) => put(row.cells[column] ?? row.insertCell(), value));
    row.cells[0].colSpan = rows.length > 0 ? 1 : 4;
  });
}

function chart({ spending, spent_today }) {
  const now = Date.now() / 1000;
  const points = [...spending, { time: now, amount: spent_today }];
  const start = points[0].time;
  const top = Math.max(1, ...points.map((point) => Number(point.amount)));
  const x = (point) => (100 * (point.time - start)) / Math.max(1, now - start);
  const y = (point) => 100 - (100 * Number(point.amount)) / top;
  const line = `M0 ${y(points[0])}${points.map((point) => `H${x(point)}V${y(point)}`).join("")}H100`;
  element("line").setAttribute("d", line);
  element("area").setAttribute("d", `${line}V100H0Z`);
  put(element("since"), clock(start));
  put(element("until"), clock(now));
}

function slashes({ evidence, slashed }) {
  const cases = evidence.map(({ node, offence, slashed }) => [
    short(node),
    `${slashed ? "slashed" : "reported"}: ${offence ?? "an answer that fails its check"}`,
  ]);
  const others = slashed.filter((node) => !evidence.some((open) => open.node === node));
  return [...cases, ...others.map((node) => [short(node), "slashed"])];
}

function tell(state, problem) {
  put(element("state"), state);
  element("state").classList.toggle("good", !problem);
  put(element("problem"), problem ?? "");
  element("problem").hidden = !problem;
  document.querySelector("main").classList.toggle("stale", state === "stopped");
}

function show(status) {
  const { network, head, channels } = status;
  const facts = {
    url: location.origin,
    chain: network.chain_id,
    network: network.name,
    block: head ? `${head.number}, confirmed ${head.age_secs} s ago` : "none yet",
    hash: head ? short(head.hash) : "",
    trust: TRUST[network.trust],
    peers: status.peers,
    wallet: status.wallet,
    spent: `${amount(status.spent_today)} of ${amount(status.daily_limit)}`,
    gas: `${amount(status.gas.spent_today)} of ${amount(status.gas.daily_limit)}`,
    totals: `${amount(status.spent_in_all)} for reads, ${amount(status.gas.spent_in_all)} for gas`,
    lasting: lasting(status.budgets_last_secs),
    ...status.verdicts,
  };
  for (const [id, value] of Object.entries(facts)) put(element(id), value);

  const latency = (node) => channels.findLast((channel) => channel.node === node && channel.latency_ms)?.latency_ms;
  const node = ({ address, stake, price, leaving }) => [
    address,
    `${amount(stake)}${leaving ? ", leaving" : ""}`,
    amount(price),
    latency(address) ? `${latency(address).toFixed(1)} ms` : "–",
  ];
  const channel = ({ node, state, budget, spent, collected }) =>
    state === "idle"
      ? [node, "settled", `${amount(BigInt(budget) - BigInt(collected))} came back`, amount(collected)]
      : [node, state, amount(budget), amount(spent)];
  fill("nodes", status.nodes.map(node), "None found yet");
  fill("channels", channels.map(channel), "None");
  fill("slashes", slashes(status), "No node has been caught lying");
  chart(status);
  const warnings = [...status.warnings, status.gas.waiting].filter((text) => text && text !== status.problem);
  put(element("warnings"), warnings.join("\n"));
  element("warnings").hidden = warnings.length === 0;
  tell(status.problem ? "not ready" : "ready", status.problem);
}

async function read() {
  const response = await fetch("/", {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method: "parp_status" }),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const { result, error } = await response.json();
  if (error) throw new Error(error.message);
  return result;
}

function refresh() {
  read()
    .then(show, () => tell("stopped", "The client does not answer. This is what it last said."))
    .finally(() => setTimeout(refresh, REFRESH_MS));
}

refresh();
