/** The body that belongs to a mark. No other mark's bytes, and no shorter run of them, hash the same. */
export const bodyOf = (mark, size) => Buffer.alloc(size, `${mark};`);
export const digestOf = (bytes) => Bun.CryptoHasher.hash("md5", bytes, "hex");

/** The file that every node serves. No two ranges of it are alike. */
export const SERVED = Buffer.from(Uint32Array.from({ length: 400_000 }, (_, n) => n).buffer);
