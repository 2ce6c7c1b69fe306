import { isNumeric, isObject, type Json, jsonEquals } from "../../platform/json.ts";

export const MASK = "********";
/** Masking anything shorter would shred the output, and give the secret away by where the gaps are. */
const SHORTEST_SECRET = 4;
/** A part of a secret (a line of a PEM key, a number in an object) is likelier than a whole one to be everyday text. */
const SHORTEST_PART = 6;
/** Enough for any private key. Each part is another search through the output. */
const MAX_PARTS = 200;

/** The ways in which a script is likely to print a text. */
function spellings(text: string): string[] {
  const json = JSON.stringify(text).slice(1, -1);
  const ascii = json.replace(/[\u007f-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
  const wellFormed = Buffer.from(text).toString();
  const encoded = [encodeURIComponent(wellFormed), Buffer.from(text).toString("base64").replace(/=+$/, "")];
  const quoted = [text.replaceAll("'", "'\\''"), text.replace(/['\\]/g, "\\$&"), text.replaceAll("'", "''")];
  const lines = text.split(/\r?\n/, MAX_PARTS).map((line) => line.trim());
  const parts = lines.filter((line) => line.length >= (lines.length === 1 ? SHORTEST_SECRET : SHORTEST_PART));
  return [text, wellFormed, json, ascii, ...encoded, ...quoted, ...parts];
}

function textsOf(secret: Json, whole: boolean): string[] {
  if (typeof secret === "string") return secret.length >= SHORTEST_SECRET ? spellings(secret) : [];
  if (isNumeric(secret))
    return String(secret).length >= (whole ? SHORTEST_SECRET : SHORTEST_PART) ? [String(secret)] : [];
  if (typeof secret !== "object" || secret === null) return [];
  return Object.values(secret).flatMap((part) => textsOf(part, false));
}

/** Replaces secrets by value, wherever they appear. */
export class Masker {
  private readonly texts: string[];

  constructor(secrets: Json[]) {
    this.texts = [...new Set(secrets.flatMap((secret) => textsOf(secret, true)))];
  }

  text(text: string): string {
    return this.maskUpTo(text, this.spans(text), text.length);
  }

  value(value: Json): Json {
    if (this.texts.length === 0) return value;
    if (typeof value === "string") return this.text(value);
    if (isNumeric(value)) return this.texts.includes(String(value)) ? MASK : value;
    if (Array.isArray(value)) return value.map((item) => this.value(item));
    if (!isObject(value)) return value;
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [this.text(key), this.value(item)]));
  }

  appearsIn(value: Json): boolean {
    return !jsonEquals(this.value(value), value);
  }

  /**
   * Masks a piece of a stream. An end that could be the start of a secret is left out: `consumed` says how much was
   * taken, and the rest must lead the next piece.
   */
  piece(text: string): { masked: string; consumed: number } {
    const spans = this.spans(text);
    let consumed = Math.min(text.length, ...this.texts.map((secret) => startOfUnfinished(text, secret)));
    consumed = spans.find(([start, end]) => start < consumed && consumed < end)?.[0] ?? consumed;
    return { masked: this.maskUpTo(text, spans, consumed), consumed };
  }

  /** Masks text that was cut short, where the cut may have gone through a secret. */
  truncated(text: string): string {
    const { masked, consumed } = this.piece(text);
    return masked + (text.length - consumed >= SHORTEST_SECRET ? MASK : text.slice(consumed));
  }

  /** Where secrets stand, in order, with overlapping ones joined. */
  private spans(text: string): [number, number][] {
    const found: [number, number][] = [];
    for (const secret of this.texts) {
      let last: [number, number] | undefined;
      for (let at = text.indexOf(secret); at >= 0; at = text.indexOf(secret, at + 1)) {
        if (last && at < last[1]) last[1] = at + secret.length;
        else {
          last = [at, at + secret.length];
          found.push(last);
        }
      }
    }
    const joined: [number, number][] = [];
    for (const [start, end] of found.sort(([a], [b]) => a - b)) {
      const last = joined.at(-1);
      if (last && start < last[1]) last[1] = Math.max(last[1], end);
      else joined.push([start, end]);
    }
    return joined;
  }

  private maskUpTo(text: string, spans: [number, number][], limit: number): string {
    let masked = "";
    let position = 0;
    for (const [start, end] of spans) {
      if (end > limit) break;
      masked += text.slice(position, start) + MASK;
      position = end;
    }
    return masked + text.slice(position, limit);
  }
}

/** Where the longest end of the text starts that is a beginning of the secret, but not all of it. */
function startOfUnfinished(text: string, secret: string): number {
  const first = secret.charAt(0);
  for (let at = text.indexOf(first, text.length - secret.length + 1); at >= 0; at = text.indexOf(first, at + 1)) {
    if (secret.startsWith(text.slice(at))) return at;
  }
  return text.length;
}
