// Short names for the API's types. scripts/lint generates openapi.d.ts from the daemon's OpenAPI document.

declare namespace Api {
  type Paths = import("./openapi.js").paths;
  type Schemas = import("./openapi.js").components["schemas"];

  type AddResult = Schemas["Added"];
  type AddRule = Schemas["AddRule"];
  type AddedBlackhole = Schemas["AddedBlackhole"];
  type Attack = Schemas["Attack"];
  type AttackBlackhole = Schemas["AttackBlackhole"];
  type AttackDetail = Schemas["AttackDetail"];
  type AttackRate = Schemas["AttackRate"];
  type AttackRule = Schemas["AttackRule"];
  type Blackhole = Schemas["Blackhole"];
  type BlackholeHolder = Schemas["BlackholeHolder"];
  type BusyRule = Schemas["BusyRule"];
  type ChangeResult = Schemas["Added" | "Deleted"];
  type CheckResult = Schemas["Checked"];
  type ConvertResult = Schemas["Converted"];
  type Customer = Schemas["Customer"];
  type CustomerQuota = Schemas["CustomerQuota"];
  type DeletedBlackhole = Schemas["DeletedBlackhole"];
  type DeliveryGroup = Schemas["DeliveryGroup"];
  type DeleteResult = Schemas["Deleted"];
  type Diagnostic = Schemas["Remark"];
  type DryRunResult = Schemas["Tried"];
  type EditRule = Schemas["EditRule"];
  type ExplainedRule = Schemas["Mention"];
  type Explanation = Schemas["Explanation"];
  type Finding = Schemas["Finding"];
  type HistoryEntry = Schemas["HistoryEntry"];
  type Hold = Schemas["Hold"];
  type FleetRule = Schemas["FleetRule"];
  type FlowExporter = Schemas["FlowExporter"];
  type FlowStatus = Schemas["FlowStatus"];
  type Identity = Schemas["Identity"];
  type LogEntry = Schemas["LogEntry"];
  type Member = Schemas["Member"];
  type Neighbor = Schemas["Neighbor"];
  type NeighborDetail = Schemas["NeighborDetail"];
  type PathDetail = Schemas["PathDetail"];
  type Rule = Schemas["Rule"];
  type RuleDetail = Schemas["RuleDetail"];
  type Sample = Schemas["SampleRecord"];
  type SampleLine = Schemas["SampleLine"];
  type SflowExport = Schemas["SflowExport"];
  type Traffic = Schemas["Traffic"];

  /** A token with prefixes gets only some fields of the status. */
  type Status = Schemas["StatusView"] & Partial<Schemas["Status"]>;
  type State = keyof Schemas["RuleCounts"];
  type Unit = keyof Schemas["Series"];
  type SeriesName = keyof Pick<Traffic, "passed" | "dropped" | "limited" | "matched">;

  /** The JSON body that a POST to a route takes. */
  type RequestBody<Route extends string> =
    Paths extends Record<
      `/api/v1/${Route}`,
      { post: { requestBody: { content: { "application/json": infer Body } } } }
    >
      ? Body
      : never;
}
