#!/usr/bin/env node
// Writes the ABI and bytecode that the Rust crate embeds. With --check, fails if they differ from the source.
// Those of a released version are never written: nodes compare them with the chain.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
execFileSync("scripts/forge", ["build", "--quiet", "--skip", "test"], { stdio: "inherit" });

// Version 2 has artifacts only for the contracts that it changes.
const CONTRACTS = [
  { name: "Deposits", stem: "Deposits", isReleased: true },
  { name: "Channels", stem: "Channels", isReleased: true },
  { name: "FraudProofs", stem: "FraudProofs", isReleased: true },
  { name: "ChannelsV2", stem: "v2/Channels", isReleased: false },
  { name: "FraudProofsV2", stem: "v2/FraudProofs", isReleased: false },
  { name: "DemoToken", stem: "DemoToken", isReleased: false, folder: "../simulations/src/devnet", only: "init.hex" },
];

for (const { name, stem, isReleased, folder = "artifacts", only } of CONTRACTS) {
  const { abi, bytecode, deployedBytecode } = JSON.parse(fs.readFileSync(`out/${name}.sol/${name}.json`, "utf8"));
  const files = { "abi.json": JSON.stringify(abi, null, 2), "runtime.hex": deployedBytecode.object };
  // Its constructor creates the other two.
  if (name.startsWith("FraudProofs") || only) files["init.hex"] = bytecode.object;

  for (const [ending, text] of Object.entries(files)) {
    if (only && ending !== only) continue;
    const path = `${folder}/${stem}.${ending}`;
    if (fs.existsSync(path) && fs.readFileSync(path, "utf8") === `${text}\n`) continue;
    if (isReleased || process.argv.includes("--check")) {
      const remedy = isReleased ? "it is released, so undo the change" : "run contracts/scripts/artifacts.mjs";
      console.error(`contracts/${path} differs from the source: ${remedy}`);
      process.exitCode = 1;
    } else {
      fs.writeFileSync(path, `${text}\n`);
    }
  }
}
