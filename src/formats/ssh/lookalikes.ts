import { toBytes, toHex } from "../../encoding/bytes.ts";
import { looseText } from "../../encoding/text.ts";
import { type ErrorCode, KaonError } from "../../errors.ts";

/** Files that are taken for keys, by what their start or their fields look like. */
const LOOKALIKES: [look: RegExp, what: string, next: string][] = [
  [
    /^\s*---- BEGIN SSH2 ENCRYPTED PRIVATE KEY/,
    "a key of ssh.com's",
    "convert it with `ssh-keygen -i -f FILE`, once it has no passphrase",
  ],
  [
    /^\s*PuTTY-User-Key-File-/,
    "a PuTTY key",
    "convert it with `puttygen FILE -O private-openssh-new -o NEW`, or `puttygen FILE -L` for the public key",
  ],
  [/^\s*SSH PRIVATE KEY FILE FORMAT 1/, "an SSH 1 key", "make a new key"],
  [
    /-----BEGIN (NEW )?CERTIFICATE REQUEST-/,
    "a certificate request",
    "take its public key out with `openssl req -in FILE -pubkey -noout`",
  ],
  [
    /-----BEGIN (X509 |TRUSTED )?CERTIFICATE-/,
    "an X.509 certificate",
    "take its public key out with `openssl x509 -in FILE -pubkey -noout`",
  ],
  [/-----BEGIN (EC|DH|DSA) PARAMETERS-/, "a file of parameters", "name the key that was made with them"],
  [
    /-----BEGIN ENCRYPTED (COSIGN|SIGSTORE) PRIVATE KEY-/,
    "a cosign key",
    "use it with cosign, and make a new key for kaon",
  ],
  [/^\s*[[{].*"kty"\s*:/s, "a JSON Web Key", "convert it to PEM, as `step crypto key format --pem FILE` does"],
  [/^\s*<RSAKeyValue>/, "a .NET key in XML", "convert it to PEM, with FromXmlString and then ExportPkcs8PrivateKeyPem"],
  [
    /^\s*(\[Interface\]|[A-Za-z0-9+/]{43}=\s*$)/,
    "a raw key, such as WireGuard's or libsodium's",
    "it does not say what it is for, so make a new key",
  ],
];

/** The same for binary files, by the hex of their start. */
const BINARY_LOOKALIKES: typeof LOOKALIKES = [
  [
    /^(feedfeed|cececece)/,
    "a Java keystore",
    "convert it with `keytool -importkeystore -deststoretype PKCS12`, and that with `openssl pkcs12`",
  ],
  [/^.{16}4b425866/, "a GnuPG keybox", "OpenPGP keys cannot be converted, so ask for a kaon or an SSH key"],
  [/^30(82....|80)020103/, "a PKCS #12 bundle", "convert it with `openssl pkcs12 -in FILE -nocerts -out NEW`"],
  [
    /^3082....30(81..|82....)(a003|02)/,
    "an X.509 certificate in DER",
    "take its public key out with `openssl x509 -inform DER -in FILE -pubkey -noout`",
  ],
  [
    /^30(82....|81..|[2-7].)(02010[01]|30(81..|82....|..)06)/,
    "a key in DER",
    "convert it with `openssl pkey -inform DER -in FILE -out NEW`, adding -pubin for a public key",
  ],
];

/** Says what a file with no usable key is, and how to convert it. It returns if it cannot tell. */
export function refuseLookalike(input: Uint8Array | string, code: ErrorCode): void {
  const bytes = toBytes(input);
  const [text, hex] = [looseText(bytes.subarray(0, 2 ** 14)), toHex(bytes.subarray(0, 16))];
  const found = LOOKALIKES.find(([look]) => look.test(text)) ?? BINARY_LOOKALIKES.find(([look]) => look.test(hex));
  if (found) throw new KaonError(code, `this is ${found[1]}, which kaon does not read; ${found[2]}`);
}
