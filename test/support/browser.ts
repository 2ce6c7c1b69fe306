import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { ADMIN_PASSWORD } from "./attune.ts";
import { tools } from "./tools.ts";

const AXE = readFileSync(createRequire(import.meta.url).resolve("axe-core/axe.min.js"), "utf8");

export const launchBrowser = () => chromium.launch({ executablePath: tools.chromium.path });

/** A signed-in page. `faults` collects uncaught errors, breaches of the security policy and requests to elsewhere. */
export async function openConsole(
  browser,
  attune,
  { user = { login: "admin", password: ADMIN_PASSWORD }, ...options } = {},
) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 }, ...options });
  const faults = [];
  page.setDefaultTimeout(60_000);
  page.awaited = new Set();
  page.on("request", (request) => request.url().includes("/logs/") || page.awaited.add(request));
  for (const end of ["requestfinished", "requestfailed"]) page.on(end, (request) => page.awaited.delete(request));
  page.on("pageerror", ({ message }) => faults.push(message));
  page.on("console", (line) => /Content Security Policy/i.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => request.url().startsWith(attune.url) || faults.push(request.url()));
  page.on("dialog", (dialog) => (dialog.type() === "confirm" ? dialog.accept() : faults.push(dialog.message())));
  await page.goto(attune.url);
  await page.getByLabel("Login").fill(user.login);
  await page.getByLabel("Password").fill(user.password);
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: "Overview" }).waitFor();
  return {
    page,
    faults,
    go: (address) => page.goto(`${attune.url}/#/${address}`),
    see: (text) => page.locator("main").getByText(text).first().waitFor(),
    press: (name) => page.getByRole("button", { name, exact: true }).first().click(),
  };
}

/** What is wrong with the view once it has loaded. With CONSOLE_SHOTS naming a folder, its picture goes there. */
export async function inspect(page, name) {
  await page.locator("main h1").waitFor();
  // One answer may lead to further requests, so it has loaded when a frame goes by without any.
  do await page.evaluate(() => new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve))));
  while (page.awaited.size > 0 || (await page.locator("main div[aria-busy]").count()) > 0);
  if (!(await page.evaluate("'axe' in window"))) await page.evaluate(AXE);
  const { violations } = await page.evaluate("axe.run({ resultTypes: ['violations'], preload: false })");
  const tooWide = await page.evaluate("document.documentElement.scrollWidth > innerWidth");
  if (process.env.CONSOLE_SHOTS)
    await page.screenshot({ path: join(process.env.CONSOLE_SHOTS, `${name.replace(/\W+/g, "-")}.png`) });
  return [
    ...violations.map(({ id, nodes }) => `${name}: ${id} at ${nodes[0].html.slice(0, 120)}`),
    ...(tooWide ? [`${name}: wider than the screen`] : []),
  ];
}
