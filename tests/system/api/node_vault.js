// Drives a live cluster with node-vault, which reads VAULT_ADDR and VAULT_TOKEN.
const assert = require("node:assert/strict");
const vault = require("node-vault")();

const status = (wanted) => (error) => error.response.statusCode === wanted;

async function main() {
  assert.equal((await vault.health()).sealed, false);
  assert.equal((await vault.status()).initialized, true);
  assert.equal((await vault.tokenLookupSelf()).data.type, "service");

  await vault.mount({ mount_point: "js", type: "kv", options: { version: "2" } });
  assert.equal((await vault.mounts()).data["js/"].options.version, "2");
  await vault.write("js/config", { max_versions: 5 });
  assert.equal((await vault.read("js/config")).data.max_versions, 5);

  const first = { data: { user: "app" }, options: { cas: 0 } };
  assert.equal((await vault.write("js/data/app/db", first)).data.version, 1);
  await assert.rejects(vault.write("js/data/app/db", first), /did not match the current version/);
  await vault.update("js/data/app/db", { data: { password: "hunter2" } });
  const both = { user: "app", password: "hunter2" };
  assert.deepEqual((await vault.read("js/data/app/db")).data.data, both);
  assert.deepEqual((await vault.list("js/metadata/")).data.keys, ["app/"]);

  await vault.delete("js/data/app/db");
  await assert.rejects(vault.read("js/data/app/db"), status(404));
  await vault.write("js/undelete/app/db", { versions: [2] });
  await vault.write("js/destroy/app/db", { versions: [1] });
  assert.deepEqual((await vault.read("js/data/app/db")).data.data, both);
  assert.equal((await vault.read("js/metadata/app/db")).data.versions[1].destroyed, true);

  await vault.unmount({ mount_point: "js" });
  await assert.rejects(vault.read("js/data/app/db"), status(404));
  console.log("done");
}

main();
