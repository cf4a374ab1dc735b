#!/usr/bin/env node
// Writes the ABI and bytecode that the Rust crate embeds. With --check, fails if they differ from the source.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
execFileSync("scripts/forge", ["build", "--quiet", "--skip", "test"], { stdio: "inherit" });

const files = new Map();
for (const name of ["Deposits", "Channels", "FraudProofs"]) {
  const { abi, bytecode, deployedBytecode } = JSON.parse(fs.readFileSync(`out/${name}.sol/${name}.json`, "utf8"));
  files.set(`${name}.abi.json`, JSON.stringify(abi, null, 2));
  files.set(`${name}.runtime.hex`, deployedBytecode.object);
  // Its constructor creates the other two.
  if (name === "FraudProofs") files.set(`${name}.init.hex`, bytecode.object);
}

for (const [name, text] of files) {
  const path = `artifacts/${name}`;
  if (!process.argv.includes("--check")) {
    fs.writeFileSync(path, `${text}\n`);
  } else if (!fs.existsSync(path) || fs.readFileSync(path, "utf8") !== `${text}\n`) {
    console.error(`contracts/${path} has drifted from the source: run contracts/scripts/artifacts.mjs`);
    process.exitCode = 1;
  }
}
