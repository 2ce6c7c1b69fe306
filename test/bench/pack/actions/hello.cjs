const { name } = JSON.parse(require("node:fs").readFileSync(0, "utf8"));
console.log(`Hello, ${name}`);
