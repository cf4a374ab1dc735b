// Puts a provider together, and gives it its EIP-1193 face.

import type { Options, Provider, RequestArguments, Wallet } from "../api.js";
import { Code, rpcError, toFailure } from "../shared/errors.js";
import type { Link } from "../shared/link.js";
import { nameOf, randomId } from "../shared/tabs.js";
import type { Engine } from "../worker/engine.js";
import { configurationOf } from "./options.js";
import { Ownership } from "./ownership.js";
import type { PagePlatform } from "./platform.js";
import { Subscriptions } from "./subscriptions.js";
import { Tab } from "./tab.js";
import { isForWallet, Signer } from "./wallet.js";
import { ClientWorker } from "./worker.js";

export async function startProvider(options: Options, platform: PagePlatform): Promise<Provider> {
  const configuration = await configurationOf(options, platform);
  const worker = new ClientWorker(platform);
  const { engine } = worker;
  let tab: Tab | undefined;
  try {
    const chainId = await engine.call("configure", configuration);
    const signer = options.wallet && new Signer(options.wallet, chainId);
    worker.signer = signer;
    const payer = await (signer
      ? signIn(engine, signer, platform.origin)
      : engine.call("payerOfKey", options.key ?? ""));
    const seat = platform.seat(configuration.folder, await engine.call("storeName", payer));
    const id = randomId();
    const endPresence = await platform.showPresence(nameOf(seat.room, id));
    const ownership = new Ownership(platform, seat, worker);
    tab = new Tab({ id, chainId, seat, ownership, endPresence });
    ownership.run(configuration, payer).catch((error: unknown) => tab?.stop(error));
    await tab.joined();
    return faceOf(tab, options.wallet, signer);
  } catch (error) {
    await (tab?.stop(error) ?? worker.terminate());
    throw error;
  }
}

/** Only at first use does the wallet sign: twice, to show whether it always gives the same signature. */
async function signIn(engine: Link<Engine>, signer: Signer, origin: string): Promise<string> {
  const account = await signer.account();
  const known = await engine.call("recallPayer", account);
  if (known !== undefined) return known;
  const message = await engine.call("signInMessage", origin, account);
  const first = await signer.sign(account, message);
  const second = first && (await signer.sign(account, message));
  return engine.call("rememberPayer", account, message, first, second);
}

function toJson(params: unknown): string {
  try {
    return JSON.stringify(params ?? []);
  } catch (error) {
    throw rpcError(Code.invalidParams, `the parameters are not JSON: ${toFailure(error).message}`);
  }
}

/** Plain functions, since libraries detach them and frameworks wrap the object. */
function faceOf(tab: Tab, wallet: Wallet | undefined, signer: Signer | undefined): Provider {
  const { events, orders } = tab;
  const subscriptions = new Subscriptions(orders, (message) => events.emit("message", message));
  const passOnAccounts = (accounts: string[]): void => events.emit("accountsChanged", accounts);
  wallet?.on?.("accountsChanged", passOnAccounts);
  events.on("disconnect", ({ code }) => {
    if (code === Code.disconnected) wallet?.removeListener?.("accountsChanged", passOnAccounts);
  });

  async function request(request: RequestArguments): Promise<unknown> {
    const { method, params } = Object(request) as { method?: unknown; params?: unknown };
    if (typeof method !== "string") throw rpcError(Code.invalidRequest, "a request is an object with a method");
    if (signer && isForWallet(method)) return signer.request({ method, params });
    if (method === "eth_subscribe") return subscriptions.start(toJson(params));
    if (method === "eth_unsubscribe") return subscriptions.end(Array.isArray(params) && params[0]);
    return orders.ask({ type: "request", method, params: toJson(params) });
  }

  const provider: Provider = {
    request: request as Provider["request"],
    on(name, listener) {
      events.on(name, listener);
      return provider;
    },
    removeListener(name, listener) {
      events.removeListener(name, listener);
      return provider;
    },
    ready: () => tab.ready(),
    close: () => tab.close(),
    stop: () => tab.stop("the provider is stopped"),
  };
  return provider;
}
