// Building blocks of the drawings. Text only ever goes in as text.

export function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const range = (count) => [...Array(count).keys()];
export const known = (point) => point.every(Number.isFinite);
// The line breaks where a point has no value. A point by itself is a dot.
export const line = (points) =>
  points.map((p, i) => (known(p) ? (i && known(points[i - 1]) ? `L${p}` : `M${p}h0`) : "")).join("");
export const path = (style, d) => shape("path", { class: style, d });
export const disc = (style, [cx, cy], r) => shape("circle", { class: style, cx, cy, r });
// Scaled, because browsers lay out very small fonts badly.
export const label = (text, [x, y], size, style = "") =>
  shape("text", { class: style, "font-size": 16, transform: `translate(${x} ${y}) scale(${size / 16})` }, text);

// Crosses on the flagged ones of `points`, and the markers. `places` is where each is drawn.
export function overlays(points, places, markers, size) {
  const flagged = places.filter((place, i) => points[i].flags.length && known(place));
  const cross = ([x, y]) => `M${x - size},${y - size}l${2 * size},${2 * size}m0,${-2 * size}l${-2 * size},${2 * size}`;
  const drawn = [path("flag", flagged.map(cross).join(""))];
  markers.indices.forEach((index, number) => {
    const at = places[index], style = number === markers.active ? "active" : "";
    if (!at || !known(at)) return;
    drawn.push(disc(`marker ${style}`, at, 1.8 * size), label(number + 1, [at[0] + 3.5 * size, at[1] - 3.5 * size], 4.2 * size, style));
  });
  return drawn;
}

export const pointerAt = (event) =>
  new DOMPoint(event.clientX, event.clientY).matrixTransform(event.currentTarget.getScreenCTM().inverse());
