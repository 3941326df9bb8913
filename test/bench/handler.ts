import { BIG_BYTES, MEDIUM_BYTES, SMALL } from "./work.ts";

const [medium, tenfold] = [Buffer.alloc(MEDIUM_BYTES, "x"), Buffer.alloc(10 * MEDIUM_BYTES, "x")];

export default {
  get_small: () => SMALL,
  get_medium: () => medium,
  get_tenfold: () => tenfold,
  async *get_big() {
    for (let size = 0; size < BIG_BYTES; size += medium.length) yield medium;
  },
};
