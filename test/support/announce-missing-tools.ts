import { tools } from "./tools.ts";

export default function announceMissingTools() {
  for (const { path, install, note = "" } of Object.values(tools)) {
    if (!path)
      console.warn(
        `Skipping the tests that need ${install}. Install it, on Debian with: apt-get install ${install}${note}`,
      );
  }
}
