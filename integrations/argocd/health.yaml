# kubectl --namespace argocd patch configmap argocd-cm --patch-file health.yaml
data:
  resource.customizations.health.datakit.infoblox.dev_Transform: &health |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "waiting for the operator" }
    end

    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local function is(name, value)
      return conditions[name] ~= nil and conditions[name].status == value
    end

    if is("Stalled", "True") then
      return { status = "Degraded", message = conditions.Stalled.message }
    elseif not is("Ready", "True") then
      return { status = "Progressing", message = (conditions.Ready or {}).message }
    elseif obj.spec.suspend then
      -- Argo CD would hold later sync waves for as long as it was Suspended.
      return { status = "Healthy", message = status.summary }
    elseif is("Available", "False") then
      return { status = "Progressing", message = conditions.Available.message }
    end
    -- A failed run is no reason to hold up a sync, which may well be its fix.
    return { status = "Healthy", message = status.summary or conditions.Ready.message }
  resource.customizations.health.datakit.infoblox.dev_DataSet: *health
  resource.customizations.health.datakit.infoblox.dev_DataSetGroup: *health
  resource.customizations.health.datakit.infoblox.dev_Store: *health
  resource.customizations.health.datakit.infoblox.dev_Connector: *health
