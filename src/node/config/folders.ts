import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";

function platformFolder(xdgVariable: string, xdgDefault: string, windowsVariable: string, macFolder: string): string {
  const xdg = process.env[xdgVariable];
  if (xdg && isAbsolute(xdg)) return join(xdg, "kaon");
  if (process.platform === "win32") return join(process.env[windowsVariable] ?? homedir(), "kaon");
  return join(homedir(), process.platform === "darwin" ? macFolder : xdgDefault, "kaon");
}

/** Where the keyring is unless the caller says otherwise. */
export function defaultHome(): string {
  const fromEnvironment = process.env.KAON_HOME;
  if (fromEnvironment) return resolve(fromEnvironment);
  return platformFolder("XDG_DATA_HOME", ".local/share", "LOCALAPPDATA", "Library/Application Support");
}

export function userConfigFolder(): string {
  return platformFolder("XDG_CONFIG_HOME", ".config", "APPDATA", ".config");
}
