throw new Error(
  "restpipe/testing needs Bun, as handlers do. Run the test with `bun test`, or `BUN_BE_BUN=1 restpipe test`.",
);
