import { KaonError } from "../../errors.ts";

/** Loads a package that kaon does not install by itself. */
export async function optionalPeer<T>(name: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    throw new KaonError("CONFIG", `this needs the npm package ${name}, which is missing or not built`, {
      cause,
      reason: "package_missing",
      details: { name },
    });
  }
}
