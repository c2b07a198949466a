// The part of an axis that is in view.

const MOST = 10000; // times

export class Zoom {
  whole = [0, 1];
  #part = null;

  get zoomed() {
    return this.#part !== null;
  }

  get range() {
    return this.#part ?? this.whole;
  }

  // The part stays where it is, as far as the new whole allows.
  follow(whole) {
    this.whole = whole;
    if (this.#part) this.#show(this.#part[0], this.#part[1] - this.#part[0]);
    return this.range;
  }

  #show(low, width) {
    const [first, last] = this.whole;
    low = Math.max(first, Math.min(low, last - width));
    this.#part = width < (last - first) * 0.999 ? [low, low + width] : null;
  }

  // The point `about` keeps its place in the view, or with `centred` goes to the middle.
  by(factor, about, centred = false) {
    const [low, high] = this.range, width = Math.max((high - low) / factor, (this.whole[1] - this.whole[0]) / MOST);
    about = Number.isFinite(about) ? about : (low + high) / 2;
    this.#show(about - width * (centred ? 0.5 : (about - low) / (high - low)), width);
  }

  shift(distance) {
    const [low, high] = this.range;
    this.#show(low + distance, high - low);
  }

  reset() {
    this.#part = null;
  }
}
