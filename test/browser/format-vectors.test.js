import { describe } from "vitest";
import { folder, readVector } from "../support/kaon-vectors.js";
import { testFormatVectors } from "../support/remote-vectors.js";
import { executablePath } from "./chromium.js";
import { libraryPage } from "./library-page.js";

describe.skipIf(!executablePath || !folder)("a second implementation's files, in Chromium", () => {
  testFormatVectors(libraryPage({ kaon: "kaon" }, readVector));
});
