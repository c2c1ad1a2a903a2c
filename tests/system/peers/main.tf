terraform {
  required_providers {
    vault = { source = "registry.terraform.io/hashicorp/vault" }
  }
}

variable "public_key" { type = string }
variable "password" { type = string }
variable "token_ttl" { type = number }

provider "vault" {}

resource "vault_mount" "team" {
  path        = "tofu"
  type        = "kv"
  options     = { version = "2" }
  description = "Managed by OpenTofu"
}

resource "vault_mount" "short_form" {
  path = "tofu-2/kv"
  type = "kv-v2"
}

resource "vault_kv_secret_backend_v2" "team" {
  mount        = vault_mount.team.path
  max_versions = 5
}

resource "vault_kv_secret_v2" "db" {
  mount     = vault_mount.team.path
  name      = "app/db"
  data_json = jsonencode({ password = var.password })
  custom_metadata {
    data = { owner = "app" }
  }
}

resource "vault_generic_secret" "key" {
  path      = "${vault_mount.short_form.path}/key"
  data_json = jsonencode({ key = var.password })
}

resource "vault_policy" "app" {
  name   = "tofu"
  policy = <<-EOT
    path "${vault_mount.team.path}/data/app/*" {
      capabilities = ["read"]
    }
  EOT
}

resource "vault_auth_backend" "approle" {
  type = "approle"
  path = "tofu-approle"
  tune {
    max_lease_ttl = "2h"
  }
}

resource "vault_approle_auth_backend_role" "app" {
  backend        = vault_auth_backend.approle.path
  role_name      = "app"
  token_policies = [vault_policy.app.name]
  token_ttl      = var.token_ttl
}

resource "vault_approle_auth_backend_role_secret_id" "app" {
  backend   = vault_auth_backend.approle.path
  role_name = vault_approle_auth_backend_role.app.role_name
  metadata  = jsonencode({ host = "web-1" })
}

resource "vault_jwt_auth_backend" "ci" {
  path                   = "tofu-jwt"
  bound_issuer           = "https://ci.example"
  jwt_validation_pubkeys = [trimspace(var.public_key)]
}

resource "vault_jwt_auth_backend_role" "job" {
  backend           = vault_jwt_auth_backend.ci.path
  role_name         = "job"
  role_type         = "jwt"
  user_claim        = "sub"
  bound_audiences   = ["reknit"]
  bound_claims_type = "glob"
  bound_claims      = { repository = "team/*,other/app" }
  token_policies    = [vault_policy.app.name]
  token_ttl         = var.token_ttl
}

resource "vault_auth_backend" "kubernetes" {
  type = "kubernetes"
  path = "tofu-kubernetes"
}

resource "vault_kubernetes_auth_backend_config" "cluster" {
  backend              = vault_auth_backend.kubernetes.path
  kubernetes_host      = "https://127.0.0.1:6443"
  disable_local_ca_jwt = true
  issuer               = "https://cluster.example"
  pem_keys             = [trimspace(var.public_key)]
}

resource "vault_kubernetes_auth_backend_role" "pod" {
  backend                          = vault_auth_backend.kubernetes.path
  role_name                        = "pod"
  bound_service_account_names      = ["app"]
  bound_service_account_namespaces = ["team"]
  token_policies                   = [vault_policy.app.name]
}

output "approle" {
  sensitive = true
  value = {
    role_id   = vault_approle_auth_backend_role.app.role_id
    secret_id = vault_approle_auth_backend_role_secret_id.app.secret_id
  }
}
