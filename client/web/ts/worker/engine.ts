// The worker's side of the link with its page.

import loadBindings, { Running, Settings } from "../../bindings/parp_web.js";
import { type Failure, toFailure } from "../shared/errors.js";
import { Link } from "../shared/link.js";
import { Desk } from "./desk.js";
import type { Changes, WorkerPlatform } from "./platform.js";

export interface Configuration {
  wasmUrl: string;
  network: Uint8Array;
  /** JSON. */
  options: string;
  /** Where Node keeps the stores. */
  folder: string;
}

/** What a worker may ask of its page. */
export interface PageMethods {
  /** Takes and gives JSON. */
  askWallet(method: string, params: string): Promise<string>;
  /** The client cannot go on. */
  fail(failure: Failure): void;
}

/** Its methods are the page's to call. A payer is a text that only the WebAssembly reads. */
export class Engine {
  private readonly page: Link<PageMethods>;
  private settings!: Settings;
  private folder = "";
  private client?: Running;

  constructor(private readonly platform: WorkerPlatform) {
    this.page = new Link(platform.port, this);
  }

  /** It comes before any other call, and gives the chain's id. */
  async configure({ wasmUrl, network, options, folder }: Configuration): Promise<string> {
    await loadBindings({ module_or_path: this.platform.loadWasm(wasmUrl) });
    this.settings = new Settings(network, options);
    this.folder = folder;
    return this.settings.chainId();
  }

  payerOfKey(key: string): string {
    return Settings.payerOfKey(key);
  }

  recallPayer(account: string): Promise<string | undefined> {
    return this.platform.recall(this.folder, this.settings.payerName(account));
  }

  signInMessage(origin: string, account: string): string {
    return this.settings.signInMessage(origin, account);
  }

  /** Another tab may have been faster, and then its payer counts. */
  rememberPayer(account: string, message: string, first: string, second: string): Promise<string> {
    const random = crypto.getRandomValues(new Uint8Array(32));
    const payer = Settings.payerOfSignatures(account, message, first, second, random);
    return this.platform.remember(this.folder, this.settings.payerName(account), payer);
  }

  storeName(payer: string): string {
    return this.settings.storeName(payer);
  }

  /** Takes the store over, starts the client, and opens a desk for the tabs. */
  async own(payer: string, room: string): Promise<void> {
    const store = await this.platform.openStore(this.folder, this.storeName(payer));
    const client = await Running.start(this.settings, payer, {
      load: () => Promise.resolve(JSON.stringify(store.entries.splice(0))),
      write: (changes) => store.write(JSON.parse(changes) as Changes),
      askWallet: (method, params) => this.page.call("askWallet", method, params),
    });
    this.client = client;
    void client.fundOnce();
    const desk = new Desk(client, room, (tab) => this.platform.whenGone(tab));
    desk.announceReadiness().catch((error: unknown) => this.page.call("fail", toFailure(error)));
  }

  async stop(): Promise<void> {
    await this.client?.stop();
  }
}
