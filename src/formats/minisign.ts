import { byRunning, type Tool } from "./format.ts";

/** Recognised, and not read. */
export const minisign: Tool = {
  inspect: async (_, type) => ({
    algorithms: ["Ed25519"],
    readable: false,
    migration:
      type === "signature"
        ? byRunning("check it and sign anew: ", "minisign -Vm DATA -p KEY && kaon sign DATA")
        : byRunning(
            "",
            "kaon key generate",
            " makes a new key; sign its export with minisign, so that others can trust it",
          ),
  }),
};
