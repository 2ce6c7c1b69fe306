import { invalid } from "../platform/errors.ts";
import { didYouMean } from "../platform/text.ts";

export const ROLES = ["api", "executor", "worker", "sensor"] as const;
export type RoleName = (typeof ROLES)[number];

export function parseRoles(text: string): Set<RoleName> {
  const words = text
    .toLowerCase()
    .split(",")
    .map((word) => word.trim());
  return new Set(
    words.flatMap((word) => {
      const roles = ROLES.filter((role) => word === "all" || role === word);
      if (roles.length > 0) return roles;
      throw invalid(
        `Wrong value '${word}' for --roles: it accepts all, or some of ${ROLES.join(",")}${didYouMean(word, ROLES)}`,
      );
    }),
  );
}
