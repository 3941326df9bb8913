/** The body that belongs to a mark. No other mark's bytes, and no shorter run of them, hash the same. */
export const bodyOf = (mark, size) => Buffer.alloc(size, `${mark};`);
export const digestOf = (bytes) => Bun.CryptoHasher.hash("md5", bytes, "hex");
