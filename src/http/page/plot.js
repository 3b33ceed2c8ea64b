// Rates from counters, and small plots of them.

import { element, number } from "./dom.js";

const SECONDS = 60;
const HEIGHT = 20;

// The last minute of a counter of packets and one of losses.
export class History {
  samples = [];

  add(now, packets, lost) {
    const last = this.last;
    // A search or a turned page polls early, and so short an interval would give a wild rate.
    if (last && now - last.now < 0.5) return;
    this.last = { now, packets, lost };
    if (!last) return;
    const arrived = Math.max(0, packets - last.packets);
    const missing = Math.max(0, lost - last.lost);
    const loss = missing && (100 * missing) / (arrived + missing);
    this.samples = this.samples.filter((sample) => now - sample.now < SECONDS);
    this.samples.push({ now, rate: arrived / (now - last.now), loss });
  }

  // The least scale keeps a trickle from looking like a flood.
  rate() {
    return this.#plot("rate", 60, number, " packets/s");
  }

  loss() {
    return this.#plot("loss", 5, (value) => value.toFixed(1), " %");
  }

  #plot(key, leastScale, format, unit) {
    const latest = this.samples.at(-1);
    const peak = Math.max(0, ...this.samples.map((sample) => sample[key]));
    const span = Math.max(10, latest ? latest.now - this.samples[0].now : 0);
    const x = (sample) => (100 - (100 * (latest.now - sample.now)) / span).toFixed(1);
    const y = (sample) => (HEIGHT * (1 - sample[key] / Math.max(peak, leastScale))).toFixed(1);
    const points = this.samples.map((sample) => `${x(sample)},${y(sample)}`).join(" ");
    const svg = shape("svg", {
      viewBox: `0 0 100 ${HEIGHT}`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `Peak in the last minute: ${format(peak)}${unit}`,
    });
    if (latest) {
      const area = `${x(this.samples[0])},${HEIGHT} ${points} 100,${HEIGHT}`;
      svg.append(shape("polygon", { points: area }), shape("polyline", { points }));
    }
    const figure = element("b", "", latest ? format(latest[key]) : "–");
    return element("div", `plot ${key}`, figure, element("span", "", unit), svg);
  }
}

function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}
