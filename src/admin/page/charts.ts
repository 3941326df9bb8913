import type { ChartPoint } from "./answers.ts";
import { byId, compact, duration, element } from "./dom.ts";

const CHART = { width: 360, height: 130, left: 48, top: 8, bottom: 18 };

function shape(tag: string, attributes: Record<string, string | number>, text = ""): SVGElement {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.textContent = text;
  return node;
}

/** Each point has a `time`, and the last is the present. */
export function drawChart(
  id: string,
  points: ChartPoint[],
  keys: string[],
  format: (value: number) => string = compact.format,
): void {
  const { width, height, left, top, bottom } = CHART;
  const most = Math.max(1, ...points.flatMap((each) => keys.map((key) => each[key] ?? 0)));
  const magnitude = 10 ** Math.floor(Math.log10(most));
  const ceiling = [1, 2, 4, 6, 10].map((step) => step * magnitude).find((each) => each >= most) ?? most;
  const end = points.at(-1)?.time ?? 0;
  const span = Math.max(1, Math.ceil((end - (points[0]?.time ?? 0)) / 60_000 - 0.05)) * 60_000;
  const x = (time: number): string => (left + (width - left - 2) * Math.max(0, 1 - (end - time) / span)).toFixed(1);
  const y = (value: number): string => (height - bottom - ((height - bottom - top) * value) / ceiling).toFixed(1);
  const caption = byId(id).firstElementChild as Element;
  const svg = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": caption.textContent });
  for (const value of [0, ceiling / 2, ceiling]) {
    svg.append(shape("line", { x1: left, x2: width, y1: y(value), y2: y(value) }));
    svg.append(shape("text", { x: left - 6, y: Number(y(value)) + 3, "text-anchor": "end" }, format(value)));
  }
  svg.append(
    shape("text", { x: left, y: height - 3 }, `${duration(span)} ago`),
    shape("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"),
  );
  const legend = element("div", "", "legend");
  for (const [series, key] of keys.entries()) {
    const colour = series ? "second" : "first";
    // A stretch with no calls has no latency, and leaves a gap.
    const steps = points.map((each, at) =>
      each[key] === undefined
        ? ""
        : `${points[at - 1]?.[key] === undefined ? "M" : "L"}${x(each.time)},${y(each[key])}h0`,
    );
    svg.append(shape("path", { d: steps.join(""), class: colour }));
    const latest = points.at(-1)?.[key];
    legend.append(element("span", `● ${key} ${latest === undefined ? "–" : format(latest)}`, colour));
  }
  byId(id).replaceChildren(caption, legend, svg);
}
