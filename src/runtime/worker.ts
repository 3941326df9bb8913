/** Runs a script that answers one message on a thread of its own. Resolves with the answer, or with nothing if it fails. */
export function askWorker(script: string, question: unknown): Promise<unknown> {
  const url = URL.createObjectURL(new Blob([script], { type: "application/typescript" }));
  const worker = new Worker(url, { smol: true });
  return new Promise((resolve) => {
    worker.addEventListener("message", ({ data }) => resolve(data));
    worker.addEventListener("error", () => resolve(undefined));
    worker.postMessage(question);
  }).finally(() => {
    worker.terminate();
    URL.revokeObjectURL(url);
  });
}
