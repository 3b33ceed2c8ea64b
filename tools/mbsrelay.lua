-- Wireshark dissector for Mission Critical subchannel control and notifications: TS 24.380 8.4 to
-- 8.6, TS 24.581 9.3 to 9.5 and TS 24.582 11 and 11A. It also shows FEC payload IDs (RFC 6681) and
-- the MSRP in MCData's RTP (TS 24.582 6.5).
--
--     wireshark -X lua_script:mbsrelay.lua capture.pcapng
--
-- or copy it to ~/.local/lib/wireshark/plugins. It looks at UDP on every port, and adds to what
-- the other dissectors show. Filter with `mcsub`, `mcfec` or `msrp`.

local protocol = Proto("mcsub", "Mission Critical subchannel control")
local udp_payload = Field.new("udp.payload")

local fields = {}
local function define(kind, key, label, ...)
    fields[key] = ProtoField[kind]("mcsub." .. key, label, ...)
end
define("string", "name", "Name")
define("uint8", "subtype", "Subtype", base.DEC, nil, 0x1f)
define("string", "message", "Message")
define("uint32", "ssrc", "SSRC", base.HEX)
define("string", "group", "Group")
define("bytes", "tmgi", "TMGI")
define("bytes", "alternative_tmgi", "Alternative TMGI")
define("bytes", "mbs_session_id", "MBS session ID")
define("uint8", "session_type", "Type", base.DEC, { "TMGI" }, 0x03)
define("bytes", "service_id", "Service ID")
define("string", "mcc", "MCC")
define("string", "mnc", "MNC")
define("string", "source", "Source")
define("string", "destination", "Destination")
define("uint8", "monitoring_state", "Monitoring", base.DEC, { [0] = "Inactive", "Active" })
define("none", "subchannel", "Subchannel")
for _, flow in ipairs({ "audio", "floor", "video", "control", "application" }) do
    define("uint8", flow .. "_m_line", flow:gsub("^.", string.upper) .. " m-line")
end
for _, flow in ipairs({ "media", "floor", "video", "audio", "control" }) do
    define("uint32", flow .. "_port", flow:gsub("^.", string.upper) .. " port")
end
define("uint8", "fec_m_line", "FEC m-line")
define("uint32", "fec_port", "FEC port")
define("uint8", "ip_version", "IP version")
define("uint32", "control_ssrc", "Control SSRC", base.HEX)
define("ipv4", "address", "Address")
define("ipv6", "address6", "Address")
define("uint16", "status", "Status", base.DEC, { [0] = "Emergency", "Imminent peril" })
define("string", "status_changed_by", "Status changed by")
define("uint8", "call_ongoing", "Call ongoing", base.DEC, { [0] = "No", "Yes" })
define("string", "broadcast_alias", "Group broadcast alias")
define("string", "regroup_alias", "Group regroup alias")
define("bytes", "unknown", "Unknown field")
protocol.fields = fields

local malformed = ProtoExpert.new("mcsub.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
protocol.experts = { malformed }

local fec = Proto("mcfec", "Mission Critical FEC payload ID")
local fec_fields = {
    flow = ProtoField.string("mcfec.flow", "Flow"),
    block = ProtoField.uint16("mcfec.block", "Source block number"),
    symbol = ProtoField.uint16("mcfec.symbol", "Encoding symbol ID"),
    block_length = ProtoField.uint16("mcfec.block_length", "Source block length"),
}
fec.fields = fec_fields

-- What the Maps so far say of each address and port, and what that was when each frame was first read.
local fec_flows, frame_flows = {}, {}
function protocol.init() fec_flows, frame_flows = {}, {} end

local LTE = { [0] = "Map Group To Bearer", "Unmap Group To Bearer", "Application Paging", "Bearer Announcement" }
local MBS = {
    [0] = "MapGroupToSessionStream", "UnMapGroupFromSessionStream", "MBS Application Paging", "Session Announcement",
}
local NOTIFICATION = { [0] = "Group Dynamic Data Notify" }
local MAP, ANNOUNCEMENT = 0, 3

-- A subchannel has m-line numbers, the IP version, ports and an address. A port that is named
-- after an m-line is there only if that line's number is not 0; the main one always is.
local VOICE = { lines = { "audio", "floor" }, fixed = 2, control = "floor", main = "media", others = {} }
local VIDEO = {
    lines = { "video", "audio", "control", "fec" }, fixed = 6, control = "control", main = "video",
    others = { "audio", "fec" },
}
local DATA = { lines = { "application" }, fixed = 2, main = "media", others = {} }

local NAMES = {
    MCMC = { messages = LTE, layout = VOICE },
    MCCP = { messages = LTE, layout = VOICE },
    MCSC = { messages = MBS, layout = VOICE },
    MCV3 = { messages = LTE, layout = VIDEO },
    MCV5 = { messages = MBS, layout = VIDEO },
    MCDM = { messages = LTE, layout = DATA },
    MCDS = { messages = MBS, layout = DATA },
    MCNC = { messages = NOTIFICATION },
    MCV4 = { messages = NOTIFICATION },
}

-- A Map with a repair port makes its video and audio source flows. Any other undoes that.
local function learn(host, ports)
    for key, port in pairs(ports) do
        local flow = ({ video_port = "video", audio_port = "audio", fec_port = "repair" })[key]
        fec_flows[host .. " " .. port] = ports.fec_port and flow
    end
end

-- Returns the address and main port, or nil and what is wrong.
local function subchannel(value, tree, dialect, is_new_map)
    local layout, lines = dialect.layout, {}
    if value:len() < layout.fixed then return nil, "The subchannel is too short" end
    for index, flow in ipairs(layout.lines) do
        local octet = value(math.floor((index - 1) / 2), 1)
        lines[flow] = octet:bitfield((index - 1) % 2 * 4, 4)
        tree:add(fields[flow .. "_m_line"], octet, lines[flow])
    end
    local version = value(math.ceil(#layout.lines / 2), 1)
    if version:bitfield(0, 4) > 1 then return nil, "The IP version is reserved" end
    local is_ipv6 = version:bitfield(0, 4) == 1
    tree:add(fields.ip_version, version, is_ipv6 and 6 or 4)

    local words = {}
    if (lines[layout.control] or 0) ~= 0 then table.insert(words, layout.control .. "_port") end
    table.insert(words, layout.main .. "_port")
    local main = #words
    for _, flow in ipairs(layout.others) do
        if lines[flow] ~= 0 then table.insert(words, flow .. "_port") end
    end
    -- MCData has no control SSRC. Servers from before V18.4.0 have none either, which only the length shows.
    local size = is_ipv6 and 16 or 4
    if dialect.messages == MBS and layout.control and value:len() >= layout.fixed + 4 * (#words + 1) + size then
        table.insert(words, main, "control_ssrc")
    end
    local at, ports = layout.fixed + 4 * #words, {}
    if value:len() < at + size then return nil, "The subchannel is too short for its m-lines" end
    for index, key in ipairs(words) do
        local word = value(layout.fixed + 4 * (index - 1), 4)
        tree:add(fields[key], word)
        if key ~= "control_ssrc" then ports[key] = word:uint() end
    end
    local address = value(at, size)
    tree:add(is_ipv6 and fields.address6 or fields.address, address)
    local host = tostring(is_ipv6 and address:ipv6() or address:ipv4())
    if is_new_map then learn(host, ports) end
    return string.format(is_ipv6 and "[%s]:%d" or "%s:%d", host, ports[layout.main .. "_port"])
end

-- An MBS session ID has a type, and then a TMGI with its length or a source and a group
-- (TS 24.380 8.6.3.4). Some servers send them bare.
local function bearer(value, tree)
    local length = value:len()
    local has_tmgi = (length == 5 or length == 8) and value(0, 1):bitfield(6, 2) == 1
        and value(1, 1):uint() == length - 2
    if has_tmgi or length == 9 or length == 33 then
        tree:add(fields.session_type, value(0, 1))
        value = value(has_tmgi and 2 or 1)
        length = value:len()
    end
    if length == 3 or length == 6 then tree:add(fields.service_id, value(0, 3)) end
    if length == 6 then
        local digits = value(3, 3):bytes():tohex()
        tree:add(fields.mcc, value(3, 2), (digits:gsub("(.)(.).(.)..", "%2%1%3")))
        tree:add(fields.mnc, value(4, 2), (digits:gsub("..(.).(.)(.)", "%3%2%1"):gsub("F$", "")))
    elseif length == 8 or length == 32 then
        for index, key in ipairs({ "source", "destination" }) do
            local half = value((index - 1) * length / 2, length / 2)
            tree:add(fields[key], half, tostring(length == 8 and half:ipv4() or half:ipv6()))
        end
    end
end

-- The specification gives a notification's group no ID. Senders use 5 or 2, or else that of the broadcast alias.
local function notified_group_id(list)
    local ids = {}
    for _, field in ipairs(list) do ids[field.id] = ids[field.id] or field.length > 1 end
    return ids[5] and 5 or ids[2] and 2 or 3
end

local function key_of(id, length, dialect, subtype, seen, group_id)
    if dialect.messages == NOTIFICATION then
        if id == group_id and length > 1 then return "group" end
        return ({ [0] = "status", "status_changed_by", "call_ongoing", "broadcast_alias", "regroup_alias", "group" })[id]
    elseif id == 1 then
        if dialect.messages == MBS and not seen.mbs_session_id then return "mbs_session_id" end
        return seen.tmgi and "alternative_tmgi" or "tmgi"
    elseif id == 3 then
        -- Up to V13.2.0 this was the group's ID.
        return subtype == ANNOUNCEMENT and "monitoring_state" or "group"
    end
    return ({ [0] = "subchannel", [2] = "group" })[id]
end

local SIZES = { status = 2, call_ongoing = 1, monitoring_state = 1 }

-- The whole fields from `at` on, and what is wrong after them, if anything is.
local function list_fields(message, at)
    local list = {}
    while at + 4 <= message:len() do
        local id = message(at, 1):uint()
        local head = id < 192 and 2 or 3
        local length = message(at + 1, head - 1):uint()
        if at + head + length > message:len() then return list, "A field overruns the message" end
        table.insert(list, { id = id, start = at + head, length = length })
        at = at + math.ceil((head + length) / 4) * 4
    end
    return list
end

-- Adds to `summary`, and returns what is wrong, if anything is.
local function body(message, at, tree, dialect, subtype, summary, is_new)
    local list, overrun = list_fields(message, at)
    local seen, group_id = {}, notified_group_id(list)
    for _, field in ipairs(list) do
        local id, length = field.id, field.length
        local key = key_of(id, length, dialect, subtype, seen, group_id) or "unknown"
        if length < (SIZES[key] or 1) then
            if key ~= "unknown" then return "A field is too short" end
        else
            local value = message(field.start, SIZES[key] or length)
            local item = tree:add(fields[key], value)
            if key == "subchannel" then
                local address, fault = subchannel(value, item, dialect, is_new and subtype == MAP)
                if fault then return fault end
                table.insert(summary, address)
            elseif key == "group" then
                table.insert(summary, (value:string():gsub("%c", "?")))
            elseif id == 1 and dialect.layout then
                bearer(value, item)
            end
        end
        seen[key] = true
    end
    return overrun
end

-- The dialect of an APP packet, and where its name is. An announcement may lack the SSRC.
local function identify(message)
    if message(1, 1):uint() ~= 204 then return end
    for _, at in ipairs({ 8, message(0, 1):bitfield(3, 5) == ANNOUNCEMENT and 4 or nil }) do
        local dialect = message:len() >= at + 4 and NAMES[message(at, 4):string()]
        if dialect then return dialect, at end
    end
end

local function split(datagram)
    local messages, at = {}, 0
    while at + 4 <= datagram:len() and datagram(at, 1):bitfield(0, 2) == 2 do
        local length = 4 * (datagram(at + 2, 2):uint() + 1)
        table.insert(messages, datagram(at, math.min(length, datagram:len() - at)))
        at = at + length
    end
    return messages
end

local function show(message, root, dialect, name_at, is_new)
    local subtype, name = message(0, 1):bitfield(3, 5), message(name_at, 4)
    local title = dialect.messages[subtype]
    local tree, summary = root:add(protocol, message), { name:string(), title or "Unknown subtype" }
    tree:add(fields.name, name)
    tree:add(fields.subtype, message(0, 1))
    if name_at == 8 then tree:add(fields.ssrc, message(4, 4)) end
    local fault
    if message:len() < 4 * (message(2, 2):uint() + 1) then
        fault = "The message is cut short"
    elseif title then
        tree:add(fields.message, message(0, 1), title)
        local padding = message(0, 1):bitfield(2, 1) == 1 and message(message:len() - 1, 1):uint() or 0
        local unpadded = message(0, math.max(message:len() - padding, 1))
        fault = body(unpadded, name_at + 4, tree, dialect, subtype, summary, is_new)
    end
    if fault then
        tree:add_proto_expert_info(malformed, fault)
        table.insert(summary, "[Malformed]")
    end
    return table.concat(summary, " ")
end

local function is_rtcp(datagram)
    return datagram:len() >= 2 and datagram(0, 1):bitfield(0, 2) == 2 and datagram(1, 1):bitfield(0, 3) == 6
end

-- A repair packet starts with its payload ID, and a source packet ends with it.
local function show_fec(datagram, packet, root, flow)
    local size = flow == "repair" and 6 or 4
    if datagram:len() <= size then return end
    local id = datagram(flow == "repair" and 0 or datagram:len() - size, size)
    local tree = root:add(fec, id)
    tree:add(fec_fields.flow, flow):set_generated()
    tree:add(fec_fields.block, id(0, 2))
    tree:add(fec_fields.symbol, id(2, 2))
    if flow == "repair" then tree:add(fec_fields.block_length, id(4, 2)) end
    packet.cols.protocol = "MCFEC"
    packet.cols.info = string.format("FEC %s, block %d, symbol %d", flow, id(0, 2):uint(), id(2, 2):uint())
end

-- MSRP is known by its first word, so this needs no Map.
local function show_msrp(datagram, packet, root)
    if datagram(0, 1):bitfield(0, 2) ~= 2 then return end
    local at, last = 12 + 4 * datagram(0, 1):bitfield(4, 4), datagram:len()
    if datagram(0, 1):bitfield(3, 1) == 1 and at + 4 <= last then at = at + 4 + 4 * datagram(at + 2, 2):uint() end
    if datagram(0, 1):bitfield(2, 1) == 1 then last = last - datagram(last - 1, 1):uint() end
    if at + 5 > last or datagram:raw(at, 5) ~= "MSRP " then return end
    -- It raises an error for a message that is cut short.
    pcall(function() Dissector.get("msrp"):call(datagram(at, last - at):tvb(), packet, root) end)
end

function protocol.dissector(_, packet, root)
    local payload, summaries = udp_payload(), {}
    if not payload or payload.len == 0 then return end
    local datagram, is_new = payload.range:tvb(), not packet.visited
    if is_new then frame_flows[packet.number] = fec_flows[tostring(packet.dst) .. " " .. packet.dst_port] end
    local flow = frame_flows[packet.number]
    if flow == "repair" or flow and not is_rtcp(datagram) then return show_fec(datagram, packet, root, flow) end
    if not is_rtcp(datagram) then return show_msrp(datagram, packet, root) end
    for _, message in ipairs(split(datagram)) do
        local dialect, name_at = identify(message)
        if dialect then table.insert(summaries, show(message, root, dialect, name_at, is_new)) end
    end
    if #summaries > 0 then
        packet.cols.protocol = "MCSUB"
        packet.cols.info = table.concat(summaries, "; ")
    end
end

-- As a heuristic it would lose datagrams to RTCP's, which moves to the front once it has matched.
register_postdissector(protocol)
