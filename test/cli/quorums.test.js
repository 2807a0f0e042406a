import { testAdditions } from "../support/additions.js";

testAdditions("quorum");
