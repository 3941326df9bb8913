import { expect, test } from "bun:test";
import { join } from "node:path";
import { exec } from "../harness/process.ts";
import { checkVitals } from "./checker.ts";

const soak = (...args) => exec([process.execPath, join(import.meta.dir, "main.ts"), ...args], { endWith: "SIGINT" });

test("30 s of mixed traffic under faults, with 50 clients, breaks no guarantee", async () => {
  const { code, stdout, stderr } = await soak("--seconds", "30");
  expect({ code, output: stdout + stderr }).toEqual({ code: 0, output: expect.stringContaining("The soak is clean.") });
}, 400_000);

test("so does 24 s of it on three servers, while NATS is killed, upgraded and purged", async () => {
  const { code, stdout, stderr } = await soak("--seconds", "24", "--clients", "12", "--cluster");
  expect({ code, output: stdout + stderr }).toEqual({ code: 0, output: expect.stringContaining("The soak is clean.") });
}, 400_000);

test("growth is judged by its trend, so one odd reading is none, and a steady rise is", () => {
  const verdictOn = (...megabytes) => checkVitals(megabytes.map((heap) => ({ client: { heap: heap * 1e6 } })));
  expect(verdictOn(19.9, 23.1, 20, 19.8, 20.1, 20, 23.1)).toEqual([]);
  expect(verdictOn(20, 20.6, 21.2, 21.8, 22.4, 23, 20)).toHaveLength(1);
});

test.each([
  ["lie", "a call that was not-sent ran"],
  ["truncate", "a cut body looked whole"],
])(
  "the checker catches the planted fault %s",
  async (plant, verdict) => {
    const { code, stdout } = await soak("--seconds", "9", "--clients", "4", "--plant", plant);
    expect([code, stdout]).toEqual([1, expect.stringContaining(verdict)]);
  },
  240_000,
);
