import { isNumeric, isObject, type Json, jsonEquals } from "../../platform/json.ts";

export const MASK = "********";
/** Masking anything shorter would shred the output, and give the secret away by where the gaps are. */
const SHORTEST_SECRET = 4;
/** A short part of a secret, such as "admin" or "https" in a login's settings, is likely to be everyday text too. */
const SHORTEST_PART = 8;
const CREDENTIAL_NAME = /pass|pwd|secret|token|key|pin|credential/i;
/** Enough for any private key. Each part is another search through the output. */
const MAX_PARTS = 200;

/** What is the same wherever in longer data the bytes stand, as after the login in a Basic header. */
function base64Cores(bytes: Buffer): string[] {
  const cores = [0, 1, 2].map((shift) => {
    const encoded = Buffer.concat([Buffer.alloc(shift), bytes]).toString("base64");
    return encoded.slice(Math.ceil((shift * 4) / 3), Math.floor(((shift + bytes.length) * 4) / 3));
  });
  return [bytes.toString("base64").replace(/=+$/, ""), ...cores.filter(({ length }) => length >= SHORTEST_PART)];
}

/** The ways in which a script is likely to print a text. */
function spellings(text: string): string[] {
  const bytes = Buffer.from(text);
  const hex = (character: string, digits: number): string => character.charCodeAt(0).toString(16).padStart(digits, "0");
  const json = JSON.stringify(text).slice(1, -1);
  const escaped = [
    json,
    json.replace(/[\u007f-\uffff]/g, (unit) => `\\u${hex(unit, 4)}`),
    bytes.toString("latin1").replace(/[\x80-\xff]/g, (byte) => `\\x${hex(byte, 2)}`),
  ];
  const component = encodeURIComponent(bytes.toString());
  const strict = component.replace(/[!'()*]/g, (mark) => `%${hex(mark, 2).toUpperCase()}`);
  const urls = [component, strict].flatMap((url) => [url, url.replaceAll("%20", "+"), url.replaceAll("%2F", "/")]);
  const quoted = [text.replaceAll("'", "'\\''"), text.replace(/['\\]/g, "\\$&"), text.replaceAll("'", "''")];
  const lines = text.split(/\r?\n/, MAX_PARTS).map((line) => line.trim());
  const parts = lines.filter((line) => line.length >= (lines.length === 1 ? SHORTEST_SECRET : SHORTEST_PART));
  return [text, bytes.toString(), ...escaped, ...urls, ...base64Cores(bytes), ...quoted, ...parts];
}

function textsOf(secret: Json, shortest: number): string[] {
  if (typeof secret === "string") return secret.length >= shortest ? spellings(secret) : [];
  if (isNumeric(secret)) return String(secret).length >= shortest ? [String(secret)] : [];
  if (Array.isArray(secret)) return secret.flatMap((item) => textsOf(item, shortest));
  return Object.entries(isObject(secret) ? secret : {}).flatMap(([name, part]) =>
    textsOf(part, CREDENTIAL_NAME.test(name) ? SHORTEST_SECRET : SHORTEST_PART),
  );
}

/** Replaces secrets by value, wherever they appear. */
export class Masker {
  private readonly texts: string[];

  constructor(secrets: Json[]) {
    this.texts = [...new Set(secrets.flatMap((secret) => textsOf(secret, SHORTEST_SECRET)))];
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
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [this.name(key), this.value(item)]));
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

  /** Whatever reads a result depends on its field names, so a short secret that merely occurs in one leaves it alone. */
  private name(key: string): string {
    return this.texts.some((secret) => secret === key || (secret.length >= SHORTEST_PART && key.includes(secret)))
      ? this.text(key)
      : key;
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
