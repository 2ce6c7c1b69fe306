import { randomUUID } from "node:crypto";
import { hash, verify } from "@node-rs/argon2";

/** The library's default algorithm is Argon2id. The costs are spelt out so that an upgrade cannot lower them. */
const COSTS = { memoryCost: 19_456, timeCost: 2, parallelism: 1 };

/** The same password, typed on two systems, may arrive composed or decomposed. */
export function hashPassword(password: string): Promise<string> {
  return hash(password.normalize("NFC"), COSTS);
}

/** Takes as long without a hash as with one, so that timing does not tell which logins exist. */
export async function passwordMatches(stored: string | null | undefined, password: string): Promise<boolean> {
  if (stored) return verify(stored, password.normalize("NFC"));
  await hashPassword(randomUUID());
  return false;
}
