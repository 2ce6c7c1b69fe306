import { createContext } from "preact";
import { useContext } from "preact/hooks";
import type { Me } from "./types.ts";

export const MeContext = createContext<Me>({ id: null, login: "", effective_permissions: [] });

/** Decides only what is offered. The server has the last word, also on grants that are limited to some packs. */
export function useCan(): (permission: string) => boolean {
  const { effective_permissions } = useContext(MeContext);
  return (permission) =>
    effective_permissions.some(({ resource, actions }) =>
      actions.some((action) => `${resource}:${action}` === permission),
    );
}
