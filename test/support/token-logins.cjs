// Preloaded, it makes the token refuse every PIN while the file REFUSED_LOGINS exists, and notes each one there.
// Changing the PIN would not do: a running SoftHSM goes on taking the old one.
const { appendFileSync, existsSync } = require("node:fs");
const { PKCS11 } = require("pkcs11js");

const logIn = PKCS11.prototype.C_Login;
PKCS11.prototype.C_Login = function (session, user, pin) {
  if (!existsSync(process.env.REFUSED_LOGINS)) return logIn.call(this, session, user, pin);
  appendFileSync(process.env.REFUSED_LOGINS, `${pin}\n`);
  // As a module that has no better name for a wrong PIN. pkcs11js makes its own error of this.
  throw new Error("CKR_GENERAL_ERROR:5");
};
