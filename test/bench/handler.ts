import { MEDIUM_BYTES, SMALL } from "./work.ts";

const [medium, tenfold] = [Buffer.alloc(MEDIUM_BYTES, "x"), Buffer.alloc(10 * MEDIUM_BYTES, "x")];

export default { get_small: () => SMALL, get_medium: () => medium, get_tenfold: () => tenfold };
