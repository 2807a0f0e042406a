/** A string stands for its UTF-8 bytes. */
export type Data = Uint8Array | string;

/** A message in pieces, such as an array or a stream. Where they are cut makes no difference. */
export type Parts = Iterable<Data> | AsyncIterable<Data>;

export interface KeyPair {
  publicKey: Uint8Array;
  secretKey: Uint8Array;
}

/** A ciphertext with its 16-byte tag kept apart. */
export interface Detached {
  ciphertext: Uint8Array;
  tag: Uint8Array;
}
