import type { ByteReader } from "../encoding/reader.ts";
import {
  byRunning,
  type ForeignFormat,
  type ForeignInspection,
  type ForeignType,
  type Migration,
  type Reader,
  type Recognised,
  type Tool,
} from "./format.ts";

/** `ForeignInspection.migration`, where a tool has none of its own. */
const MIGRATIONS: Record<ForeignType, Migration> = {
  envelope: {
    advice: "`kaon decrypt FILE -k KEY` opens it, and `kaon rekey FILE -k KEY -r NEWKEY` converts it",
    recipe: "kaon rekey FILE -k OLDKEY -r NEWKEY",
  },
  content: {
    advice: "`kaon verify --attached FILE --from KEY -o DATA` checks it, and `kaon sign DATA` signs it anew",
    recipe: "kaon verify --attached FILE --from KEY -o DATA && kaon sign DATA",
  },
  signature: {
    advice: "`kaon verify DATA --signature FILE --from KEY` checks it, and `kaon sign DATA` replaces it",
    recipe: "kaon verify DATA --signature FILE --from KEY && kaon sign DATA",
  },
  "public-key": { advice: "ask its owner for a kaon key" },
  "private-key": byRunning(
    "`kaon key generate` makes a new key, and ",
    "kaon rekey PATH -k FILE -r NEWKEY",
    " moves your files to it",
  ),
  secrets: byRunning("", "kaon secrets import NEWFILE FILE --seal-key KEY", " converts it"),
};

const NOUNS: Record<ForeignType, string> = {
  envelope: "encrypted message",
  content: "message that is not encrypted",
  signature: "detached signature",
  "public-key": "public key",
  "private-key": "private key",
  secrets: "secrets file",
};

/** As in "an age encrypted message". */
export function describeForeign({ format, type, kind }: Recognised & { kind?: string }): string {
  const tool = format === "openpgp" ? "OpenPGP" : format;
  return `${/^[aO]/.test(tool) ? "an" : "a"} ${tool} ${kind ?? NOUNS[type]}`;
}

export async function inspectWith(
  tool: Tool,
  input: ByteReader,
  { format, type }: Recognised,
): Promise<{ foreign: ForeignInspection; recipe: string | undefined }> {
  const facts = {
    ...{ type, format, version: null, cipher: null, algorithms: [], postQuantum: false, authenticated: null },
    ...{ signed: type === "signature", recipients: [], readable: true, migration: MIGRATIONS[type] },
    ...(await tool.inspect(input, type)),
  };
  return { foreign: { ...facts, migration: facts.migration.advice }, recipe: facts.migration.recipe };
}

/** Puts what another tool's header says in the shape that all formats share. */
export function readerOf(format: ForeignFormat, tool: Tool): Reader {
  return {
    async describe(input, claim) {
      const { foreign, recipe } = await inspectWith(tool, input, { format, type: claim.type as ForeignType });
      const { type, kind, algorithms: keyAlgorithms, cipher, recipients, signed } = foreign;
      const postQuantum = type === "content" && signed === false ? null : foreign.postQuantum;
      return {
        format,
        type,
        kind,
        postQuantum,
        keyAlgorithms,
        ciphers: cipher ? [cipher] : [],
        recipients,
        foreign,
        recipe,
      };
    },
  };
}
