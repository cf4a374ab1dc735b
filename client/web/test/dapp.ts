// It is only type-checked, against the packed types.

import { createProvider, type Status } from "@parp/client";
import { createConfig } from "@wagmi/core";
import { BrowserProvider } from "ethers";
import { createPublicClient, custom, type EIP1193Provider } from "viem";
import { mainnet } from "viem/chains";

declare const ethereum: EIP1193Provider;

const provider = await createProvider({ network: "/network.toml", wallet: ethereum, budget: 10n ** 15n });
createPublicClient({ transport: custom(provider) });
new BrowserProvider(provider);
createConfig({ chains: [mainnet], transports: { [mainnet.id]: custom(provider) } });
provider.on("connect", ({ chainId }) => chainId.length);
export const status: Status = await provider.request({ method: "parp_status" });

// @ts-expect-error A key or a wallet must pay.
await createProvider({ network: "/network.toml" });
// @ts-expect-error A plain number has no unit.
await createProvider({ network: "/network.toml", key: "", budget: 1 });
