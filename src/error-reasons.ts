/**
 * Each `reason` of a `KaonError`, with the fields of its `details`. A reason never changes its meaning; later releases
 * may add reasons and fields. No detail holds a secret.
 */
export interface ErrorDetails {
  // Messages and formats.

  /** A content packet came where an envelope was expected. */
  not_encrypted: Record<string, never>;

  // Keys and trust.

  // Files, config and the network.

  // Secrets.

  // Folders and backups.

  // Quorums.

  // Tokens and key services.

  // Teams and releases.
}
