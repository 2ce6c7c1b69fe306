import { createHash, timingSafeEqual } from "node:crypto";
import type { Snapshot } from "../../domain/catalog/snapshot.ts";
import type { Engine } from "../../domain/engine.ts";
import type { Principal } from "../../domain/identity/access.ts";
import { EVERY_GRANT, type Grant } from "../../domain/identity/grants.ts";
import { ADMIN_SET, findIdentity, type Identity } from "../../domain/identity/identities.ts";
import { TokenError } from "../../domain/identity/tokens.ts";
import { UserError } from "../../platform/errors.ts";

export type Authenticate = (authorization: string | undefined) => Promise<Principal>;

function grantsOf({ permissionSets }: Snapshot, refs: string[]): Grant[] {
  return refs.flatMap((ref) => permissionSets.get(ref) ?? []).flatMap(({ enabled, grants }) => (enabled ? grants : []));
}

export function refuseFrozen({ frozen }: Identity): void {
  if (frozen) throw new UserError("FORBIDDEN", "This account is frozen; ask an administrator");
}

function digest(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}

/**
 * Grants are looked up for each request, so taking one away works at once. `localToken` lasts as long as this process
 * and lies in the data directory, whose owner could read the database anyway.
 */
export function authenticator({ db, tokens, catalog }: Engine, localToken: string): Authenticate {
  const localDigest = digest(localToken);

  async function owner(): Promise<Principal> {
    const founder = await findIdentity(db, "founder");
    return {
      kind: "access",
      identity: founder?.id ?? null,
      login: founder?.login ?? "local",
      attributes: {},
      permissionSets: [ADMIN_SET],
      grants: EVERY_GRANT,
    };
  }

  async function person(identity: Identity | undefined): Promise<Principal> {
    if (!identity) throw new TokenError("The token's identity no longer exists");
    refuseFrozen(identity);
    const { id, login, attributes, permission_set_refs: permissionSets } = identity;
    return {
      kind: "access",
      identity: id,
      login,
      attributes,
      permissionSets,
      grants: grantsOf(await catalog.current(), permissionSets),
    };
  }

  return async (authorization) => {
    const token = /^Bearer +(\S+) *$/i.exec(authorization ?? "")?.[1];
    if (!token) throw new TokenError("This needs a token: send the header 'Authorization: Bearer <token>'");
    if (timingSafeEqual(digest(token), localDigest)) return owner();
    const claims = tokens.verify(token);
    if (claims.token_type === "refresh") throw new TokenError("A refresh token works only at /auth/refresh");
    return person(await findIdentity(db, { id: Number(claims.sub) }));
  };
}
