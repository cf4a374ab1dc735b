// One devnet, site and browser for a whole file of tests.

import { after, test } from "node:test";
import { startDevnet } from "./devnet.mjs";
import { build, install, launch, openTab, serve } from "./site.mjs";

export async function setUp(...devnetFlags) {
  const browser = await launch();
  if (!browser) return { test: (name) => test(name, { skip: "there is no chromium on PATH" }) };
  const root = install();
  const [devnet, bytes] = await Promise.all([startDevnet(...devnetFlags), build(root)]);
  const site = await serve(root);
  after(() => Promise.all([browser.close(), site.stop(), devnet.stop()]));

  /** A browser profile of its own, until the test ends. */
  async function profile(t) {
    const context = await browser.newContext();
    t.after(() => context.close());
    const open = (options, url = site.url) => openTab(context, url, { network: devnet.network, ...options });
    return { context, open };
  }
  return { test: (name, body) => test(name, { timeout: 180_000 }, body), devnet, root, site, bytes, profile };
}
