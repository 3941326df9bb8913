import { expect, test } from "bun:test";
import { maskerOf } from "../../src/base/secrets.ts";

test.each([
  ['pa"ss\\w0rd@x/y', String.raw`pa"ss\\w0rd@x/y`],
  [`it's "so"`, String.raw`it\'s "so"`],
  ["pässwörd", "p\\u00e4ssw\\u00f6rd"],
  ["pässwörd", String.raw`p\xc3\xa4ssw\xc3\xb6rd`],
])("the secret %s is masked where Python prints it as %s", (secret, printed) => {
  expect(maskerOf([secret])(`{'key': '${printed}'}`)).toBe("{'key': '********'}");
});
