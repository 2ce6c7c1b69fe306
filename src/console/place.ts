import { useEffect, useState } from "preact/hooks";

/** Where the user is. It is all in the address, so every view can be linked to. */
export interface Place {
  steps: string[];
  query: URLSearchParams;
}

function decoded(step: string): string {
  try {
    return decodeURIComponent(step);
  } catch {
    return step;
  }
}

export function here(): Place {
  const [steps = "", query = ""] = location.hash.slice(1).split("?");
  return { steps: steps.split("/").filter(Boolean).map(decoded), query: new URLSearchParams(query) };
}

export function href(...steps: (string | number)[]): string {
  return `#/${steps.map(encodeURIComponent).join("/")}`;
}

/** The present view with these parameters changed. An empty one is removed. */
export function withQuery(changes: Record<string, string>): string {
  const { steps, query } = here();
  const kept = Object.entries({ ...Object.fromEntries(query), ...changes }).filter(([, value]) => value !== "");
  return href(...steps) + (kept.length > 0 ? `?${new URLSearchParams(kept)}` : "");
}

export function usePlace(): Place {
  const [place, setPlace] = useState(here);
  useEffect(() => {
    const update = (): void => setPlace(here());
    addEventListener("hashchange", update);
    update();
    return () => removeEventListener("hashchange", update);
  }, []);
  return place;
}
