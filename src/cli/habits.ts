/** What people type out of habit from gpg, age and other tools, and what they need instead. */

const COMMANDS: Record<string, string[]> = {
  encrypt: ["-e", "--encrypt", "-se", "-sea", "-ea", "-r", "enc"],
  "encrypt -p": ["-c", "--symmetric", "-p"],
  decrypt: ["-d", "--decrypt", "dec"],
  sign: ["-b", "-s", "-ab", "--sign", "--detach-sign"],
  "sign --text": ["--clearsign", "--clear-sign"],
  verify: ["--verify"],
  inspect: ["--list-packets", "info"],
  "key generate": ["--gen-key", "--generate-key", "--full-generate-key", "keygen", "init", "key new", "key create"],
  "key list": ["-k", "-K", "--list-keys", "--list-secret-keys", "ls", "key ls"],
  "key show": ["--fingerprint", "key fingerprint", "key info"],
  "key import": ["--import", "key add"],
  "key export": ["--export"],
  "key export --private": ["--export-secret-keys"],
  "key edit": ["--edit-key"],
  "key trust": ["--sign-key", "--lsign-key", "key sign", "key verify"],
  "key delete": ["--delete-key", "--delete-keys", "key rm", "key remove"],
  "secrets list": ["secrets ls"],
  "secrets set": ["secrets add", "secrets put"],
  "secrets unset": ["secrets rm", "secrets remove", "secrets delete"],
  "secrets exec": ["secrets run", "secrets exec-env"],
};

export function commandMeant(typed: string): string | undefined {
  return Object.keys(COMMANDS).find((id) => COMMANDS[id]?.includes(typed));
}

/** Our flag, for theirs. It is suggested only where the command has it. */
const FLAGS: Record<string, string[]> = {
  "--recipient": ["--to"],
  "--from": ["--signer", "--key", "-k", "-p"],
  "--key": ["-i", "--identity", "-u", "--local-user", "--default-key"],
  "--force": ["--yes", "-y", "--overwrite"],
  "--yes": ["--force", "-f"],
  "--home": ["--homedir"],
  "--passphrase": ["-c", "--symmetric"],
  "--passphrase-file": ["--password", "--passphrase-fd"],
  "--text": ["--clearsign", "--clear-sign"],
  "--report": ["--json", "--status-fd"],
  "--private": ["--secret"],
};

const NO_VALUE = "a value is never an argument, where others could see it: give it on stdin or at the prompt";

const ANY_FLAG: Record<string, string> = {
  "secrets set": NO_VALUE,
  "secrets exec": "the command and its flags go after --",
};

export function flagAdvice(id: string, flag: string, names: readonly string[]): string | undefined {
  if (id === "key export" && ["-a", "--armor"].includes(flag)) return "keys are always written as text";
  const ours = ANY_FLAG[id] ? undefined : names.find((name) => FLAGS[name]?.includes(flag));
  return ours ? `did you mean ${ours}?` : ANY_FLAG[id];
}

const SURPLUS: Record<string, string> = {
  encrypt:
    "it takes one FILE; each recipient needs -r, the output -o, a command --exec --, and a passphrase is asked for",
  decrypt: "it takes one FILE; the output needs -o, and a key -k",
  config: "it only prints; settings are changed in the file that it names",
  "key generate": "the name needs --name, in quotes if it has spaces",
  "secrets init": "each member needs -r",
  "secrets set": NO_VALUE,
};

export const surplusAdvice = (id: string): string | undefined => SURPLUS[id];
